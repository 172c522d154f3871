import pytest
import yaml

from gridmargin.infra.store.inputs import without_credentials


@pytest.mark.parametrize(
    ("written", "kept"),
    [
        ("https://ops:hunter2@ems/load.csv", "https://ems/load.csv"),
        ("https://hunter2@ems/{date}.csv?sig=hunter2", "https://ems/{date}.csv"),
        ("'https://ops:a b@c/?#hunter2@ems/load.csv'", "https://ems/load.csv"),
        ('"https:\\x2f/ops:hun\\\n  ter2@ems/load.csv"', "https://ems/load.csv"),
        (">-\n  https://ops:hunter2@ems/load.csv", "https://ems/load.csv"),
        ("[load.csv?token=hunter2, //ops:hunter2@ems/b]", ["load.csv", "//ems/b"]),
        ("&a http://ems/ä.csv?hunter2", "http://ems/ä.csv"),
        ("load.csv  # was ftp://ops:hunter2@ems/a and http://ems/b?key=hunter2", "load.csv"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_copy_of_a_study_holds_no_credentials(written, kept, encoding):
    text = f"name: Süd\nload: {written}\ngamma: 0.7  # why?\n"
    copy = without_credentials(text.encode(encoding), text).decode()
    assert "ter2" not in copy
    assert yaml.safe_load(copy) == {"name": "Süd", "load": kept, "gamma": 0.7}
    assert "# why?" in copy


def test_a_study_with_nothing_to_hide_is_kept_to_the_byte():
    text = "# Ask ops@example.org.\r\nload: https://ems/load.csv\r\nunits: ['G?', 'N.?']\r\n"
    assert without_credentials(text.encode("utf-16"), text) == text.encode("utf-16")
