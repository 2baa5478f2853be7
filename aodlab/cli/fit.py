"""The command ``aodlab fit``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aodlab.base.errors import AodlabError
from aodlab.calibration.calibration import calibration_facts, calibration_text
from aodlab.calibration.files.advice import format_advice, parse_column_options

# The advice in an error names keywords of read_samples. These are the options that replace them.
_OPTION_FOR_KEYWORD = {
    "full_scale_mv": "--full-scale-mv",
    "reference_power": "--reference-power",
    "decimal=": "--decimal ",
    "sheet=": "--sheet ",
    "rows=": "--rows ",
}


def fit(
    file: Annotated[Path, Argument(help="The samples: text, xlsx, npy, npz, MATLAB, NetCDF, PyDex, or a folder.")],
    out: Annotated[Path | None, Option(help="Where to save the calibration; an existing file is refused.")] = None,
    full_scale_mv: Annotated[
        float | None, Option(help="The card's peak output in mV, for rf levels in volts or dBm.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME=COLUMN[:UNIT]", help="What a column holds, such as frequency_x=ch1:MHz or efficiency=2."),
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if the file is ambiguous.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook to read.")] = None,
    reference_power: Annotated[float | None, Option(help="The input light in W, for readings in watts.")] = None,
    rows: Annotated[str | None, Option(help="The vector that indexes the rows of a square matrix.")] = None,
) -> None:
    """Fit a calibration to a file of samples."""
    import aodlab

    if out and out.exists():
        raise AodlabError(f"{out} exists; choose another name, or remove it.")
    try:
        samples = aodlab.read_samples(
            file,
            full_scale_mv=full_scale_mv,
            columns=parse_column_options(column or ()),
            decimal=decimal,
            sheet=sheet,
            reference_power=reference_power,
            rows=rows,
        )
    except AodlabError as error:
        raise AodlabError(format_advice(str(error), '--column "{}"', " ", _OPTION_FOR_KEYWORD)) from None
    calibration = aodlab.fit(samples)
    print(f"Calibration: {calibration_text(calibration)}; {samples.sizes['sample']:,} samples")
    for label, text in calibration_facts(calibration):
        if label not in ("Made", "Warning"):
            print(f"  {label:<22}{text}")
    print(f"Saved as {calibration.save(out)}" if out else "Pass --out calibration.nc to save it.")
