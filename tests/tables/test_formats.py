"""An ordinary file gives the same result as a clean one."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt

from gridmargin.common.errors import InputError
from support.tables import DAY, ZONE, read_day

FRAME = pd.DataFrame(
    {
        "time": pd.date_range(DAY, periods=24, freq="h"),
        "north": 1000.25 + 100 * np.arange(24),
        "süd": 7.5 - np.arange(24),
    }
)
LONG = FRAME.melt("time", var_name="unit", value_name="MW")
CLEAN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def with_thousands(separator, mark, field):
    def spell(value):
        return f"{value:,.2f}".translate({ord(","): separator, ord("."): mark})

    return FRAME.to_csv(index=False, sep=field, float_format=spell)


def xlsx(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        for title, frame in sheets.items():
            frame.to_excel(book, sheet_name=title, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        for name, content in files.items():
            file.writestr(f"{name}.csv", content)
    return buffer.getvalue()


def across(label):
    rows = LONG.assign(date=DAY, time=LONG["time"].dt.hour)
    return rows.pivot(index=["date", "unit"], columns="time", values="MW").rename(columns=label)


def xls():
    book = xlwt.Workbook()
    sheet, as_time = book.add_sheet("day"), xlwt.easyxf(num_format_str="dd.mm.yyyy hh:mm")
    sheet.write(0, 0, "Schedule")
    for column, header in enumerate(FRAME):
        sheet.write(1, column, header)
        for row, cell in enumerate(FRAME[header], start=2):
            sheet.write(row, column, cell, *([] if column else [as_time]))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


SAME = {
    "clean": lambda: CLEAN,
    **{
        encoding: lambda encoding=encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": lambda: CLEAN.replace("\n", "\r\n"),
    "cr": lambda: CLEAN.replace("\n", "\r"),
    "tab": lambda: FRAME.to_csv(index=False, sep="\t"),
    "semicolon": lambda: FRAME.to_csv(index=False, sep=";"),
    "decimal comma": lambda: GERMAN,
    "quoted decimal comma": lambda: FRAME.to_csv(index=False, decimal=","),
    "1.000,25": lambda: with_thousands(".", ",", ";"),
    "1,000.25": lambda: with_thousands(",", ".", ","),
    "1 000,25": lambda: with_thousands("\u202f", ",", ";"),
    "1'000.25": lambda: with_thousands("'", ".", ";"),
    "all quoted": lambda: FRAME.to_csv(index=False, quoting=1),
    "excel's sep line": lambda: "sep=;\n" + GERMAN,
    "titles": lambda: "Schedule, final\nDate,18 July 2021\n\n" + CLEAN,
    "padded titles": lambda: "Fahrplan;;\nStand: 17.07.2021 14:30;;\n;;\n" + GERMAN,
    "units row": lambda: CLEAN.replace("\n", "\n,MW,MW\n", 1),
    "empty rows": lambda: CLEAN.replace("\n", "\n\n", 5) + ",,\n",
    "footer": lambda: CLEAN + "Total,51606,-96\nSource: our own\n",
    "header again": lambda: CLEAN + CLEAN,
    "case and spaces": lambda: CLEAN.upper().replace(",", " , "),
    "space before quotes": lambda: FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "trailing separator": lambda: GERMAN.replace("\n", ";\n"),
    "newest first": lambda: FRAME[::-1].to_csv(index=False),
    "shuffled": lambda: FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "row numbers": lambda: FRAME.to_csv(),
    "unnamed time": lambda: FRAME.set_index("time").to_csv(index_label=""),
    "time last": lambda: FRAME.iloc[:, ::-1].to_csv(index=False),
    "extra columns": lambda: FRAME.assign(note="ok, final", created="2021-07-17 14:00").to_csv(),
    "long": lambda: LONG.to_csv(index=False),
    "long by time": lambda: LONG.sort_values("time").assign(version=3).to_csv(index=False),
    "long, other words": lambda: LONG.to_csv(index=False, header=["Zeit", "Anlage", "Leistung"]),
    "parquet": lambda: FRAME.to_parquet(),
    "parquet index": lambda: FRAME.set_index("time").tz_localize(ZONE).to_parquet(),
    "parquet utc": lambda: FRAME.set_index("time").tz_localize(ZONE).tz_convert("UTC").to_parquet(),
    "parquet long": lambda: LONG.astype({"unit": "category", "MW": "float32"}).to_parquet(),
    "xlsx": lambda: xlsx(notes=pd.DataFrame({"read me": ["nothing"]}), day=FRAME),
    "xlsx long": lambda: xlsx(day=LONG),
    "xls": xls,
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "zip": lambda: zipped(day=CLEAN, readme="Made by hand"),
    "zip of parts": lambda: zipped(am=FRAME[:12].to_csv(), pm=FRAME[12:].to_csv()),
    "zip in a zip": lambda: zipped(inner=zipped(day=xlsx(day=FRAME))),
    "counting footer": lambda: CLEAN + "24 rows\n",
    "footer with a number": lambda: CLEAN + "Records,24\n*** END ***\n",
    "record kinds": lambda: "C,report,1\nI," + CLEAN.replace("\n", "\nD,")[:-2] + "C,END,26\n",
    "row of types": lambda: CLEAN.replace("\n", "\nString,Number,Number\n", 1),
    "hours across": lambda: across(lambda hour: f"HE{hour + 1:02}").to_csv(),
    "numbers across": lambda: across(lambda hour: hour + 1).assign(Total=1).to_csv(sep=";"),
    "hours from 0 across": lambda: across(lambda hour: f"H{hour}").to_csv(),
    "clocks across": lambda: across(lambda hour: f"{hour:02}:00-{hour + 1:02}:00").to_csv(),
    "ends across": lambda: across(lambda hour: f"{hour + 1}:00").to_csv(),
    "stamps across": lambda: FRAME.set_index("time").T.to_csv(index_label="unit"),
    "date in the title": lambda: (
        f"Plan for {DAY}\n" + across(lambda h: h + 1).droplevel(0).to_csv()
    ),
    "xlsx across": lambda: xlsx(day=across(lambda hour: hour + 1).reset_index()),
    "a spare hour": lambda: across(lambda h: f"hour{h + 1:02}").assign(hour25=0).to_csv(),
    "json": lambda: json.dumps(FRAME.astype({"time": str}).to_dict("records")),
}


@pytest.mark.parametrize("variant", SAME)
def test_an_ordinary_file_reads_as_the_clean_one(variant):
    warnings = []
    day = read_day(SAME[variant](), warnings=warnings)
    assert sorted(day) == ["north", "süd"]
    assert day.index[0].isoformat() == "2021-07-18T00:00:00+02:00"
    np.testing.assert_allclose(day[["north", "süd"]], FRAME[["north", "süd"]].values.repeat(4, 0))
    assert len(warnings) == (variant == "cp1252")


def test_a_code_page_is_doubted_until_it_is_stated():
    content, warnings = CLEAN.replace("süd", "юг").encode("cp1251"), []
    read_day(content, warnings=warnings)
    assert "`encoding`" in warnings[0]
    assert list(read_day(content, encoding="windows-1251")) == ["north", "юг"]


def test_two_sheets_need_a_choice():
    book = xlsx(Plan=FRAME, Actual=FRAME.assign(north=1.0))
    with pytest.raises(InputError, match=r"'Plan', 'Actual' each hold a table\. Set `sheet`"):
        read_day(book)
    assert (read_day(book, sheet="actual")["north"] == 1).all()


def test_two_value_columns_need_a_choice():
    content = LONG.set_axis(["time", "unit", "planned"], axis=1).assign(price=9).to_csv(index=False)
    with pytest.raises(InputError, match="`value_column`"):
        read_day(content)
    assert read_day(content, value_column="Planned")["north"].iloc[0] == 1000.25


def test_a_zip_of_different_tables_needs_a_choice():
    content = zipped(plan=CLEAN, actual=LONG.assign(MW=1.0).to_csv())
    assert (read_day(content, member="act*")["north"] == 1).all()


REFUSED = {
    "is empty": lambda: b"",
    "has a header, but no rows": lambda: "time,north\n",
    "found no header": lambda: CLEAN.partition("\n")[2],
    "is a web page": lambda: "<!DOCTYPE html><html>Please log in</html>",
    "not a readable archive": lambda: gzip.compress(CLEAN.encode())[:-20],
    "'a.csv', 'b.csv' each hold a table. Set `member`": lambda: zipped(a=CLEAN, b=LONG.to_csv()),
    "not readable XML": lambda: '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
    "not a readable Parquet": lambda: FRAME.to_parquet()[:-30],
    "not a readable Excel": lambda: xlsx(day=FRAME)[:-200],
    "row 2: has 5 fields, but the header 3": lambda: GERMAN.replace(";", ","),
    "row 25: has 2 fields": lambda: CLEAN[:-9],
    "columns 2 and 3 are both called 'north'": lambda: CLEAN.replace("süd", "north"),
    "row 3, column 'north': '11OO.25' is not a number": lambda: CLEAN.replace("1100.", "11OO."),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_broken_file_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=f"^table.csv.*{cause}"):
        read_day(REFUSED[cause]())
