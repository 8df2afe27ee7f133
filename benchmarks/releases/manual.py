"""Run the `python` blocks of a release's README and manual, with warnings as errors."""

import re

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGE_TIME_LIMIT = 600  # seconds on the clock; a page takes a few


def pages(folder):
    """Return the code of each page that has any. Later blocks use the names of earlier ones."""
    files = [folder / "README.md", *sorted(folder.glob("docs/*.md"))]
    blocks = {file: BLOCK.findall(file.read_text("utf-8")) for file in files}
    return {
        file.relative_to(folder).as_posix(): "\n".join(own) for file, own in blocks.items() if own
    }


def run(checkout, only=None):
    """Return each page's error, which is empty if the page ran. `only` names some pages."""
    errors = {}
    for name, code in pages(checkout.folder).items():
        if only is None or name in only:
            exit_code, output = checkout.run("-W", "error", "-c", code, time_limit=PAGE_TIME_LIMIT)
            errors[name] = describe(exit_code, output, code) if exit_code else ""
    return errors


def describe(exit_code, output, code):
    """Return a traceback's last line, and the line of the page that led to it."""
    error = output.strip().rpartition("\n")[2] or f"exit code {exit_code}"
    place = re.search(r'File "<string>", line (\d+)', output)
    if place is None:
        return error
    return f"{error}, at {code.splitlines()[int(place[1]) - 1].strip()}"
