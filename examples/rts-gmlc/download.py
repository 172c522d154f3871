"""Downloads RTS-GMLC, by DOE/NREL/Alliance, for the study in this folder.

Its terms of use are at https://github.com/GridMod/RTS-GMLC. The time series are cut to the days
that the study needs, and each file must then match the hash in registry.txt.
"""

import argparse
import re
import sys
from pathlib import Path

import pooch

HERE = Path(__file__).parent
SOURCE = "https://raw.githubusercontent.com/GridMod/RTS-GMLC/master/RTS_Data"
FIRST_DAY, LAST_DAY = (2020, 4, 1), (2020, 7, 11)
ROW_DATE = re.compile(rb'"?(\d{4})[,-](\d\d?)[,-](\d\d?)')


def download(folder: Path, source: str, registry: Path) -> None:
    """Files that are there already, and match their hash, are kept."""
    files = pooch.create(folder / "rts-gmlc", base_url="")
    files.load_registry(registry)
    for name in files.registry:
        files.urls[name] = f"{source}/{files.urls[name]}"
        files.fetch(name, downloader=_download_and_cut)


def _download_and_cut(url: str, output_file: str, files: pooch.Pooch) -> None:
    pooch.HTTPDownloader()(url, output_file, files)
    if url.endswith(".csv"):
        header, *rows = Path(output_file).read_bytes().splitlines(keepends=True)
        Path(output_file).write_bytes(b"".join([header, *filter(_is_wanted, rows)]))


def _is_wanted(row: bytes) -> bool:
    day = ROW_DATE.match(row)
    return day is not None and FIRST_DAY <= tuple(map(int, day.groups())) <= LAST_DAY


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=HERE / "data")
    parser.add_argument("--source", default=SOURCE, help="a mirror of RTS_Data")
    parser.add_argument("--registry", type=Path, default=HERE / "registry.txt")
    options = parser.parse_args()
    try:
        download(options.folder, options.source, options.registry)
    except (OSError, ValueError) as error:  # of the connection, or of a hash
        sys.exit(f"RTS-GMLC could not be downloaded: {error}")
    print(f"RTS-GMLC is in {options.folder / 'rts-gmlc'}.")
