"""An old module is replaced by an empty one only if it is that module which is missing."""

import pytest

from dccdf.pickling import old_paths


def test_a_missing_dependency_is_not_hidden(tmp_path, monkeypatch):
    (tmp_path / "still_here.py").write_text("import still_here_dependency\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(old_paths.MOVED, "package", {"still_here": "dccdf"})
    with pytest.raises(ModuleNotFoundError, match="still_here_dependency"):
        old_paths.keep_old_paths("package")
