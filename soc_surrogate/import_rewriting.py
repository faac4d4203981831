"""Rewriting of the imports in a user's syntax tree to the names of private packages.

The new names are part of the compiled code. They therefore also apply to an import inside a
function, in any thread, and after that function has been sent to another process. A replacement of
`__import__` in the module would not travel with the function.
"""

import ast
from collections.abc import Callable
from pathlib import Path
from types import CodeType

Rename = Callable[[str], str]  # from a dotted name as it is written to the one to import


def compile_with_renamed_imports(path: Path, rename: Rename, rename_source: str) -> CodeType:
    """Compile a file with `rename` applied to its imports and its calls of `import_module`.

    `rename_source` is the source of an expression that gives `rename` at run time. It serves the
    module names that the code computes.
    """
    tree = _ImportRewriter(rename, rename_source).visit(ast.parse(path.read_bytes(), path))
    return compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)


class _ImportRewriter(ast.NodeTransformer):
    def __init__(self, rename: Rename, rename_source: str) -> None:
        self._rename, self._rename_source = rename, rename_source

    def visit_Import(self, node: ast.Import) -> list[ast.Import]:
        aliases = []
        for alias in node.names:
            target = self._rename(alias.name)
            if target == alias.name:
                aliases.append(alias)
                continue
            top, dot, rest = alias.name.partition(".")
            aliases.append(ast.alias(target, alias.asname or top))
            if rest and not alias.asname:  # `import a.b` loads a.b, but binds a
                aliases.append(ast.alias(target.removesuffix(dot + rest), top))
        return [ast.copy_location(ast.Import(aliases), node)]

    def visit_ImportFrom(self, node: ast.ImportFrom) -> list[ast.ImportFrom]:
        if node.level or node.module == "__future__":
            return [node]
        # One by one, since in `from a import b, c` only b may be the user's.
        statements = []
        for alias in node.names:
            source = self._rename(f"{node.module}.{alias.name}").rpartition(".")[0]
            statements.append(ast.copy_location(ast.ImportFrom(source, [alias], 0), node))
        return statements

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        called = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        if called == "import_module" and node.args:
            name = node.args[0]
            if isinstance(name, ast.Constant) and isinstance(name.value, str):
                name.value = self._rename(name.value)
            else:
                rename = ast.parse(self._rename_source, mode="eval").body
                node.args[0] = ast.Call(rename, [name], [])
        return node
