#!/usr/bin/env python3
"""Checks the imports in src against the table of modules in docs/architecture.md.

A module may use those in its own row and in the rows below. Sibling modules, at any depth, may not
use each other in a circle. A name counts for the module that defines it, whatever re-exports it.
Test code is ignored. The check reads paths and not types, so it does not see method calls.
"""

import argparse
import re
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

Name = tuple[str, ...]

# A reader fetches the gaps in a stored body, and each fetch has readers.
ALLOWED_CIRCLE: Name = ("cache", "fetch", "reader")

TOKEN = re.compile(
    r"""(?P<skip> //[^\n]* | /\*.*?\*/
        | [bc]?r(?P<fence>\#*)".*?"(?P=fence) | [bc]?"(?:\\.|[^"\\])*"
        | b?'(?:\\.[^']*|[^'\\])' | '\w+ )
      | \w+ | :: | \S""",
    re.VERBOSE | re.DOTALL,
)
ITEM_KEYWORDS = {"fn", "struct", "enum", "union", "trait", "type", "const", "static"}
NESTING = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


class Token(NamedTuple):
    text: str
    line: int


@dataclass
class Module:
    file: Path
    defined: set[str] = field(default_factory=set)
    aliases: dict[str, Name] = field(default_factory=dict)
    globs: list[Name] = field(default_factory=list)
    # Each path that the code spells, with the first line on which it does.
    paths: dict[Name, int] = field(default_factory=dict)


class Import(NamedTuple):
    user: Name
    used: Name
    evidence: str


def tokenize(source: str) -> deque[Token]:
    tokens: deque[Token] = deque()
    line, seen = 1, 0
    for match in TOKEN.finditer(source):
        line += source.count("\n", seen, match.start())
        seen = match.start()
        if not match["skip"]:
            tokens.append(Token(match[0], line))
    return tokens


def peek(tokens: deque[Token], ahead: int = 0) -> str:
    return tokens[ahead].text if ahead < len(tokens) else ""


def take_group(tokens: deque[Token]) -> deque[Token]:
    """Removes a bracketed group from the front, and returns what is between the brackets."""
    inside: deque[Token] = deque()
    depth = NESTING[tokens.popleft().text]
    while depth := depth + NESTING.get(peek(tokens), 0):
        inside.append(tokens.popleft())
    tokens.popleft()
    return inside


def skip_item(tokens: deque[Token]) -> None:
    """Removes the item, field or statement at the front."""
    commas_end_it = True
    while NESTING.get(text := peek(tokens)) != -1 and tokens:
        commas_end_it &= text not in ITEM_KEYWORDS | {"impl"}
        if text in NESTING:
            take_group(tokens)
        else:
            tokens.popleft()
        if text in ("{", ";") or (text == "," and commas_end_it):
            return


def take_use_tree(tokens: deque[Token], path: Name, module: Module) -> None:
    line = tokens[0].line
    while peek(tokens) not in ("{", "*", "as", ",", ";", ""):
        if (text := tokens.popleft().text) != "::" and not (text == "self" and path):
            path += (text,)
    if peek(tokens) == "{":
        branches = take_group(tokens)
        while branches:
            take_use_tree(branches, path, module)
            if branches:
                branches.popleft()
        return
    module.paths.setdefault(path, line)
    if peek(tokens) == "*":
        tokens.popleft()
        module.globs.append(path)
    elif peek(tokens) == "as":
        tokens.popleft()
        module.aliases[tokens.popleft().text] = path
    else:
        module.aliases[path[-1]] = path


class Crate:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.modules: dict[Name, Module] = {}
        self.read_file((), root / "src/lib.rs")

    def read_file(self, name: Name, file: Path) -> None:
        self.read(name, file, tokenize(file.read_text(encoding="utf-8")))

    def read(self, name: Name, file: Path, tokens: deque[Token]) -> None:
        module = self.modules.setdefault(name, Module(file.relative_to(self.root)))
        depth, previous = 0, ""
        while tokens:
            text, line = tokens.popleft()
            depth += NESTING.get(text, 0)
            if text == "#" and peek(tokens) == "[":
                attribute = "".join(token.text for token in take_group(tokens))
                if re.match(r"cfg\((all\()?test\b", attribute):
                    skip_item(tokens)
            elif text == "pub" and peek(tokens) == "(":
                take_group(tokens)
            elif text == "use" and peek(tokens) != "<":
                take_use_tree(tokens, (), module)
            elif text == "mod":
                self.read_child((*name, tokens.popleft().text), file, tokens)
            elif text in ITEM_KEYWORDS and depth == 0:
                module.defined.add(peek(tokens))
            elif text.isidentifier() and previous not in (".", "::"):
                path: Name = (text,)
                while peek(tokens) == "::" and peek(tokens, 1).isidentifier():
                    tokens.popleft()
                    path += (tokens.popleft().text,)
                if len(path) > 1 or text[0].isupper() or peek(tokens) == "(":
                    module.paths.setdefault(path, line)
            previous = text

    def read_child(self, name: Name, parent_file: Path, tokens: deque[Token]) -> None:
        stem = self.root.joinpath("src", *name)
        if peek(tokens) == "{":
            self.read(name, parent_file, take_group(tokens))
        elif stem.with_suffix(".rs").exists():
            self.read_file(name, stem.with_suffix(".rs"))
        else:
            self.read_file(name, stem / "mod.rs")

    def definer(
        self, scope: Name, path: Name, open_lookups: tuple[tuple[Name, str], ...] = ()
    ) -> Name | None:
        """The module that `path` names or that defines it; None if it is not in this crate."""
        if not path:
            return scope
        module, first, rest = self.modules[scope], path[0], path[1:]
        relative = {"crate": (), "self": scope, "super": scope[:-1]}
        is_child = (*scope, first) in self.modules
        # A function may have the name of a module, and only a module's name can go on with `::`.
        is_other_item = not rest and (
            first in module.defined or first in module.aliases
        )
        if first in relative or (is_child and not is_other_item):
            return self.definer(
                relative.get(first, (*scope, first)), rest, open_lookups
            )
        if first in module.defined:
            return scope
        if (scope, first) in open_lookups:
            return None
        open_lookups += ((scope, first),)
        if first in module.aliases:
            return self.definer(scope, module.aliases[first] + rest, open_lookups)
        for glob in module.globs:
            if glob[0] in relative or (*scope, glob[0]) in self.modules:
                source = self.definer(scope, glob, open_lookups)
                found = (
                    None if source is None else self.definer(source, path, open_lookups)
                )
                if found is not None:
                    return found
        return None

    def imports(self) -> Iterator[Import]:
        for name, module in self.modules.items():
            for path, line in module.paths.items():
                evidence = f"{module.file}:{line} uses {'::'.join(path)}"
                # The longest start of the path that resolves, since a macro may define the rest.
                for length in range(len(path), 0, -1):
                    if (used := self.definer(name, path[:length])) is not None:
                        yield Import(name, used, evidence)
                        break
                if path[0] == "crate" and path[1:2] in self.modules:
                    yield Import(name, path[1:2], evidence)


def table_rows(document: str) -> dict[str, int]:
    """The row of each module that the first table under the heading Modules names."""
    table = re.search(
        r"^#+ Modules\n.*?((?:^\|[^\n]*\n)+)", document, re.MULTILINE | re.DOTALL
    )
    if not table:
        sys.exit("docs/architecture.md has no table under the heading Modules")
    first_cells = [line.split("|")[1] for line in table[1].splitlines()[2:]]
    return {
        name: row
        for row, cell in enumerate(first_cells)
        for name in re.findall(r"`(\w+)`", cell)
    }


def layer_faults(crate: Crate, rows: dict[str, int]) -> Iterator[str]:
    present = {name[0] for name in crate.modules if name}
    for name in sorted(present - rows.keys()):
        yield f"the table in docs/architecture.md lacks `{name}`"
    for name in sorted(rows.keys() - present):
        yield f"the table in docs/architecture.md names `{name}`, which is not in src"
    for user, used, evidence in crate.imports():
        if user and used and rows.get(used[0], len(rows)) < rows.get(user[0], 0):
            yield f"`{user[0]}` imports `{used[0]}`, which is above it: {evidence}"


def circle_faults(crate: Crate) -> Iterator[str]:
    uses: dict[Name, dict[Name, str]] = defaultdict(dict)
    for user, used, evidence in crate.imports():
        parting = next(
            (at for at, (a, b) in enumerate(zip(user, used), 1) if a != b), None
        )
        if parting:
            uses[user[:parting]].setdefault(used[:parting], evidence)

    def reachable(start: Name) -> set[Name]:
        found, pending = set[Name](), [start]
        while pending:
            new = uses[pending.pop()].keys() - found
            found |= new
            pending += new
        return found

    reach = {name: reachable(name) for name in crate.modules}
    circles = {tuple(sorted(b for b in reach[a] if a in reach[b])) for a in reach}
    for circle in sorted(circles):
        if circle and ALLOWED_CIRCLE not in circle:
            folder = "/".join(("src", *circle[0][:-1]))
            lines = [f"a circle in {folder}: {', '.join(name[-1] for name in circle)}"]
            for a in circle:
                lines += [
                    f"  {a[-1]} -> {b[-1]}: {uses[a][b]}"
                    for b in circle
                    if b in uses[a]
                ]
            yield "\n".join(lines)


def faults(root: Path) -> list[str]:
    crate = Crate(root)
    rows = table_rows((root / "docs/architecture.md").read_text(encoding="utf-8"))
    return list(dict.fromkeys([*layer_faults(crate, rows), *circle_faults(crate)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="*", help="report only the faults that mention src/FOLDER"
    )
    folders = [
        f"src/{name.removeprefix('src/')}" for name in parser.parse_args().folder
    ]
    found = faults(Path(__file__).resolve().parent.parent)
    found = [
        fault
        for fault in found
        if not folders or any(name in fault for name in folders)
    ]
    print("\n".join(found) or "Imports point down, and form no circle.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
