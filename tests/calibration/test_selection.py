from tests.calibration.entries import LONG
from tests.calibration.selection import ENTRY, PACKAGE, chosen, recorded_reach


def test_the_record_knows_every_entry_and_no_file_that_is_gone():
    reach = recorded_reach()
    assert {entry for entries in reach.values() for entry in entries} == set(LONG)
    assert [name for name in reach if not (PACKAGE / name).is_file()] == []


def test_a_change_brings_its_entries_and_the_rotation_all_others():
    slow, reach = [f"{ENTRY}[{entry}]" for entry in LONG], recorded_reach()
    picked = chosen([], reach, ["parameters/target.py", "native/sweeps/column_turns.py", "README.md"], 0)
    assert picked[0].startswith(f"{ENTRY}[horseshoe sweep") and len(picked) < len(slow)
    assert {test for turn in range(8) for test in chosen(slow, reach, [], turn)} == set(slow)
