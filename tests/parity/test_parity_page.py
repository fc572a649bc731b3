"""docs/parity.md says what the suite does."""

from pathlib import Path

from parity_table import PAGE, SECTIONS, current_page


def test_the_page_lists_the_operations_of_the_suite():
    assert PAGE.read_text() == current_page(), "run python tests/parity/parity_table.py"


def test_every_module_of_operations_has_a_table():
    modules = set(Path(__file__).parent.glob("test_*.py")) - {Path(__file__)}
    assert {path.stem for path in modules if "@operation(" in path.read_text()} == set(SECTIONS)
