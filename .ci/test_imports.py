"""The check of imports finds each kind of fault in a small crate, and no other."""

import tempfile
import unittest
from pathlib import Path

import imports

TABLE = "## Modules\n\n| Folder in `src` | Job |\n|---|---|\n| `top` | |\n| `low`, `peer` | |\n"
CRATE = {
    "lib": "mod top; mod low; mod peer;",
    "top/mod": "mod a; mod b; mod c; pub use self::{a::A, b::B as Renamed}; pub struct Own;",
    "top/a": "use super::b::B; pub struct A; pub fn helper() {}",
    "top/b": "use super::c; pub struct B;",
    "top/c": "",
    "low": "pub struct Low;",
    "peer": "use crate::low::Low; pub struct Peer;",
}


def faults(file: str, source: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "src/top").mkdir(parents=True)
        (root / "docs").mkdir()
        (root / "docs/architecture.md").write_text(TABLE)
        for name, text in {**CRATE, file: source}.items():
            (root / f"src/{name}.rs").write_text(text)
        return "\n".join(imports.faults(root))


class Imports(unittest.TestCase):
    def test_a_circle_is_found_however_the_name_is_reached(self) -> None:
        for source in [
            "use super::a::A;",
            "use crate::top::{Own, a::{self}};",
            "use super::A;",
            "use super::*; fn f(_: A) {}",
            "fn f() { let _ = '\"'; super::a::helper() }",
            "use crate::top; fn f<'a>(_: &'a top::A) {}",
            "#[cfg(test)] use std::{fs, io}; use super::A;",
            "struct S { #[cfg(test)] x: u8, y: super::A }",
        ]:
            self.assertIn(
                "a circle in src/top: a, b, c", faults("top/c", source), source
            )
        self.assertIn(
            "a circle in src/top: b, c", faults("top/c", "use super::Renamed;")
        )
        self.assertIn(
            "a circle in src: low, peer", faults("low", "use crate::peer::Peer;")
        )

    def test_parents_items_tests_comments_and_strings_make_no_circle(self) -> None:
        for source in [
            "use super::Own;",
            "use super::*; fn f(_: Own) {}",
            "#[cfg(test)] mod tests { use crate::top::A; }",
            "#[cfg(test)] fn f<T, U>() { super::a::helper() }",
            '/// See [`super::A`].\nconst S: &str = r#"" super::A"#;',
        ]:
            self.assertEqual(faults("top/c", source), "", source)

    def test_imports_point_down(self) -> None:
        self.assertIn(
            "`low` imports `top`", faults("low", "fn f(_: crate::top::Own) {}")
        )
        self.assertEqual(faults("top/c", "use crate::low::Low;"), "")

    def test_the_table_names_exactly_the_modules(self) -> None:
        found = faults("lib", "mod top; mod low; mod extra {}")
        self.assertIn("lacks `extra`", found)
        self.assertIn("names `peer`", found)


if __name__ == "__main__":
    unittest.main()
