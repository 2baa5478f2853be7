"""One table of samples, saved in all the ways that people do."""

import io
import json

import numpy as np
import openpyxl

from aodlab import read_samples

ROWS = [("80.5", "28", "0.125"), ("100.25", "140", "0.5"), ("119", "280", "0.875")]
WANTED = [[80.5e6, 100.25e6, 119e6], [0.01, 0.25, 1.0], [0.125, 0.5, 0.875]]
HEAD = ("freq_MHz", "rf_amp_mV", "efficiency")


def table(head=HEAD, rows=ROWS, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in (head, *rows) if row)


def scaled(column, change):
    return [tuple(f"{change(float(v)):.12g}" if k == column else v for k, v in enumerate(row)) for row in ROWS]


def read(tmp_path, content, **options):
    (tmp_path / "samples.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_samples(tmp_path / "samples.txt", **{"full_scale_mv": 280} | options)
    return np.array([found.frequency_x, found.power_x, found.efficiency])


def workbook(rows, style="General", sheets=1):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["notes"])
    for _ in range(sheets):
        page = book.create_sheet()
        for row in (
            ["Run 3"],
            [],
            ["Frequency (MHz)", "Amplitude (mV)", "Efficiency" + " (%)" * (style != "General")],
            *rows,
        ):
            page.append(row)
            page.cell(page.max_row, 3).number_format = style
    book.save(content)
    return content.getvalue()


def savetxt(header):
    content = io.StringIO()
    np.savetxt(content, np.array(ROWS, float), header=header)
    return content.getvalue()


NUMBERS = np.array(ROWS, float).tolist()
SAME = {
    "clean": table(),
    "tabs": table(delimiter="\t"),
    "mark": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "code page": ("Messung bei 20 °C, µW\n" + table()).encode("cp1252"),
    "decimal commas": table(delimiter=";").replace(".", ","),
    "quoted decimal commas": table(rows=[[f'"{v.replace(".", ",")}"' for v in row] for row in ROWS]),
    "titles and gaps": "AOD run, 12 March\n\nsep=,\n" + table().replace("\n", "\r\n,,\r\n"),
    "old line ends": table().replace("\n", "\r"),
    "comments": "# made by a script, 1, 2, 3\n" + table() + "# end\n",
    "headings in a comment": "# " + table(),
    "savetxt": savetxt("scan of the x axis\nfreq_MHz amp_mV eff"),
    "savetxt with spaced names": savetxt("Frequency (MHz) RF amplitude [mV] Diffraction Efficiency"),
    "savetxt with commas": savetxt("freq_MHz, amp_mV, eff"),
    "volts": table(("FREQUENCY (MHZ)", "amplitude [V]", "Eta"), scaled(1, lambda v: v / 1000)),
    "peak to peak": table(("f/MHz", "Amplitude (mVpp)", "DE"), scaled(1, lambda v: 2 * v)),
    "percent": table(("Frequency (MHz)", "amp_mV", "efficiency / %"), scaled(2, lambda v: 100 * v)),
    "percent signs": table(rows=[(f, a, f"{100 * float(e)}%") for f, a, e in ROWS]),
    "fraction": table(
        ("frequency_x", "power fraction", "efficiency"),
        [(f"{float(f) * 1e6}", f"{(float(a) / 280) ** 2}", e) for f, a, e in ROWS],
    ),
    "dBm": table(("freq_MHz", "power_dBm", "eff"), scaled(1, lambda v: 10 * np.log10((v / 1000) ** 2 / 100 * 1000))),
    "thousands": table(
        ("f (kHz)", *HEAD[1:]),
        [(f"{float(f) * 1000:,.1f}".translate({44: 46, 46: 44}), a, e.replace(".", ",")) for f, a, e in ROWS],
        ";",
    ),
    "a row of units": table(("Frequency", "Amplitude", "Efficiency"), [("MHz", "mV", ""), *ROWS]),
    "units twice": table(rows=[("MHz", "mV", "-"), *ROWS]),
    "full-width digits": table().replace("80.5", "８０．５"),
    "other columns": table(
        ("", "efficiency", "note", "freq_MHz", "rf_amp_mV"), [("1", e, '"a, b"', f, a) for f, a, e in ROWS]
    ),
    "two files joined": table(rows=ROWS[:1]) + table(rows=ROWS[1:]),
    "xlsx with a typed decimal comma": workbook([["80,5", 28, "0,125"], *NUMBERS[1:]]),
    "xlsx": workbook(NUMBERS),
    "xlsx in percent format": workbook(NUMBERS, "0.0%"),
    "PyDex": json.dumps(
        {
            "DE_RF_calibration": {
                f: {"RF Amplitude (mV)": [float(a)], "Diffraction Efficiency": [float(e)]} for f, a, e in ROWS
            }
        }
    ).encode("utf-16"),
}
