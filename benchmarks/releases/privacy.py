"""Strip a release's tests of the statements that name a private module of its package.

A module is private unless the release's `docs/api.md` documents it. A top-level statement under
`tests` or `benchmarks` is removed if it names such a module in an import, in an attribute or at the
start of a string, or if it names `dccdf.__file__`. So is each statement there that uses a removed
name of its own file, or one that it imports by an absolute path. The other tests of a file stay.

The search is by name alone. It misses a private attribute of a public object, a name that is built
at run time, a file that is read by another path, and a fixture from a `conftest.py`. Such a test
stays, and is listed if it fails.
"""

import ast
import re


def dotted(file, folder):
    return ".".join(file.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")


def private_modules(release):
    api = (release / "docs" / "api.md").read_text("utf-8")
    public = {"dccdf", *re.findall(r"automodule:: (\S+)", api)}
    modules = {dotted(file, release): file for file in release.glob("dccdf/**/*.py")}
    # A public function may share its name with the module that defines it.
    exported = {f"{module}.{name}" for module in public for name in exports(modules[module])}
    return modules.keys() - public - exported


def exports(file):
    for statement in ast.parse(file.read_text("utf-8")).body:
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == "__all__":
            return ast.literal_eval(statement.value)
    return []


def statements_of(file):
    """Yield the top-level statements, with one import for each imported name."""
    for statement in ast.parse(file.read_text("utf-8")).body:
        if isinstance(statement, ast.Import):
            yield from (ast.Import([alias]) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                yield ast.ImportFrom(statement.module, [alias], statement.level)
        else:
            yield statement


def imports(statement):
    """Return the dotted name for each name that a statement, or its body, imports."""
    origins = {}
    for node in ast.walk(statement):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            origins |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    return origins


def assigned(statement):
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def defined(statement):
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    return assigned(statement) | imports(statement).keys()


def references(statement, module, origins):
    """Return the dotted names that a statement uses. An argument may name a fixture."""
    is_function = isinstance(statement, ast.FunctionDef)
    local = assigned(statement) if is_function else set()
    found = set(imports(statement).values())
    for node in ast.walk(statement):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            found.add(node.value)
        elif isinstance(node, ast.arg):
            found.add(f"{module}.{node.arg}")
        elif isinstance(node, ast.Name | ast.Attribute):
            first, dot, rest = ast.unparse(node).partition(".")
            if first not in local:
                found.add(origins.get(first, f"{module}.{first}") + dot + rest)
    return found


def with_parents(names):
    """Return a, a.b and a.b.c for each a.b.c."""
    split = [name.split(".") for name in names]
    return {".".join(parts[: last + 1]) for parts in split for last in range(len(parts))}


def strip(release):
    """Rewrite the tests and the benchmarks that they import. Return the removed tests' names."""
    private = private_modules(release) | {"dccdf.__file__"}
    files = [*release.glob("tests/**/*.py"), *release.glob("benchmarks/**/*.py")]
    bodies = {file: list(statements_of(file)) for file in files}
    uses, definitions = {}, {}
    for file, body in bodies.items():
        module, origins = dotted(file, release), imports(ast.Module(body, []))
        for statement in body:
            uses[statement] = with_parents(references(statement, module, origins))
            definitions[statement] = {f"{module}.{name}" for name in defined(statement)}

    removed = set()
    while reached := {statement for statement in uses if uses[statement] & private} - removed:
        removed |= reached
        private = private.union(*(definitions[statement] for statement in reached))

    for file, body in bodies.items():
        kept = [statement for statement in body if statement not in removed]
        file.write_text(ast.unparse(ast.Module(kept, [])), "utf-8")
    return sorted(name for name in private if name.rpartition(".")[2].startswith("test_"))
