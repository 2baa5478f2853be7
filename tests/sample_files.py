"""One table of samples, saved in the many ways that people save tables."""

import io
import json

import numpy as np
import openpyxl

from aodlab import read_samples

FULL_SCALE_MV = 280
HEADINGS = ("freq_MHz", "rf_amp_mV", "efficiency")
ROWS = [("80.5", "28", "0.125"), ("100.25", "140", "0.5"), ("119", "280", "0.875")]
NUMERIC_ROWS = np.array(ROWS, float).tolist()
# These are the frequencies, the power fractions and the efficiencies of ROWS.
EXPECTED = np.array([[80.5e6, 100.25e6, 119e6], [0.01, 0.25, 1.0], [0.125, 0.5, 0.875]])


def text_table(headings=HEADINGS, rows=ROWS, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in (headings, *rows) if row)


def rows_with_column_changed(column, change):
    """Return ROWS with a function applied to each number in one column."""
    rows = [list(row) for row in ROWS]
    for row in rows:
        row[column] = f"{change(float(row[column])):.12g}"
    return rows


def write_and_read(folder, content, **options):
    """Save a file and read its samples. The result has the same form as EXPECTED."""
    path = folder / "samples.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    samples = read_samples(path, **{"full_scale_mv": FULL_SCALE_MV} | options)
    return np.array([samples.frequency_x, samples.power_x, samples.efficiency])


def workbook_bytes(rows, efficiency_format="General", sheets=1):
    """Return an xlsx file that has a sheet of notes, and then this many sheets with the table."""
    workbook = openpyxl.Workbook()
    workbook.active.append(["notes"])
    efficiency_heading = "Efficiency" if efficiency_format == "General" else "Efficiency (%)"
    for _ in range(sheets):
        sheet = workbook.create_sheet()
        for row in (["Run 3"], [], ["Frequency (MHz)", "Amplitude (mV)", efficiency_heading], *rows):
            sheet.append(row)
            sheet.cell(sheet.max_row, 3).number_format = efficiency_format
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()


def savetxt_table(header):
    content = io.StringIO()
    np.savetxt(content, np.array(ROWS, float), header=header)
    return content.getvalue()


def millivolts_to_dbm(peak_mv):
    watts = (peak_mv / 1000) ** 2 / (2 * 50)
    return 10 * np.log10(watts * 1000)


def swap_points_and_commas(text):
    return text.translate(str.maketrans(".,", ",."))


# Each of these files holds the same samples.
SAME = {
    "clean": text_table(),
    "tabs": text_table(delimiter="\t"),
    "byte order mark": text_table().encode("utf-8-sig"),
    "utf-16": text_table(delimiter="\t").encode("utf-16"),
    "utf-16 without a byte order mark": text_table().encode("utf-16-be"),
    "code page": ("Messung bei 20 °C, µW\n" + text_table()).encode("cp1252"),
    "decimal commas": text_table(delimiter=";").replace(".", ","),
    "quoted decimal commas": text_table(rows=[[f'"{swap_points_and_commas(cell)}"' for cell in row] for row in ROWS]),
    "titles and gaps": "AOD run, 12 March\n\nsep=,\n" + text_table().replace("\n", "\r\n,,\r\n"),
    "old line ends": text_table().replace("\n", "\r"),
    "comments": "# made by a script, 1, 2, 3\n" + text_table() + "# end\n",
    "headings in a comment": "# " + text_table(),
    "savetxt": savetxt_table("scan of the x axis\nfreq_MHz amp_mV eff"),
    "savetxt with spaced names": savetxt_table("Frequency (MHz) RF amplitude [mV] Diffraction Efficiency"),
    "savetxt with commas": savetxt_table("freq_MHz, amp_mV, eff"),
    "volts": text_table(("FREQUENCY (MHZ)", "amplitude [V]", "Eta"), rows_with_column_changed(1, lambda mv: mv / 1000)),
    "peak to peak": text_table(("f/MHz", "Amplitude (mVpp)", "DE"), rows_with_column_changed(1, lambda mv: 2 * mv)),
    "percent": text_table(
        ("Frequency (MHz)", "amp_mV", "efficiency / %"), rows_with_column_changed(2, lambda fraction: 100 * fraction)
    ),
    "percent signs": text_table(rows=[(mhz, mv, f"{100 * float(eta)}%") for mhz, mv, eta in ROWS]),
    "fraction": text_table(
        ("frequency_x", "power fraction", "efficiency"),
        [(f"{float(mhz) * 1e6}", f"{(float(mv) / FULL_SCALE_MV) ** 2}", eta) for mhz, mv, eta in ROWS],
    ),
    "dBm": text_table(("freq_MHz", "power_dBm", "eff"), rows_with_column_changed(1, millivolts_to_dbm)),
    "thousands": text_table(
        ("f (kHz)", *HEADINGS[1:]),
        [
            (swap_points_and_commas(f"{float(mhz) * 1000:,.1f}"), mv, swap_points_and_commas(eta))
            for mhz, mv, eta in ROWS
        ],
        ";",
    ),
    "a row of units": text_table(("Frequency", "Amplitude", "Efficiency"), [("MHz", "mV", ""), *ROWS]),
    "units twice": text_table(rows=[("MHz", "mV", "-"), *ROWS]),
    "full-width digits": text_table().replace("80.5", "８０．５"),
    "other columns": text_table(
        ("", "efficiency", "note", "freq_MHz", "rf_amp_mV"), [("1", eta, '"a, b"', mhz, mv) for mhz, mv, eta in ROWS]
    ),
    "two files joined": text_table(rows=ROWS[:1]) + text_table(rows=ROWS[1:]),
    "xlsx with a typed decimal comma": workbook_bytes([["80,5", 28, "0,125"], *NUMERIC_ROWS[1:]]),
    "xlsx": workbook_bytes(NUMERIC_ROWS),
    "xlsx in percent format": workbook_bytes(NUMERIC_ROWS, "0.0%"),
    "PyDex": json.dumps(
        {
            "DE_RF_calibration": {
                mhz: {"RF Amplitude (mV)": [float(mv)], "Diffraction Efficiency": [float(eta)]} for mhz, mv, eta in ROWS
            }
        }
    ).encode("utf-16"),
}
