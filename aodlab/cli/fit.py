"""`aodlab fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from aodlab.base.errors import AodlabError
from aodlab.calibration.calibration import calibration_facts, calibration_text


def fit(
    file: Annotated[Path, Argument(help="Samples: NetCDF, PyDex JSON, CSV, TSV, text or xlsx.")],
    out: Annotated[Path | None, Option(help="Where to save the calibration; an existing file is refused.")] = None,
    full_scale_mv: Annotated[
        float | None, Option(help="The card's peak output, for rf levels in volts or dBm.")
    ] = None,
    column: Annotated[
        list[str] | None, Option(metavar="NAME=COLUMN[:UNIT]", help="Such as frequency_x=ch1:MHz, or efficiency=2.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if the file leaves it open.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
) -> None:
    """Fit a calibration to a file of samples."""
    import aodlab

    if out and out.exists():
        raise AodlabError(f"{out} exists; choose another name, or remove it.")
    columns: dict[str, Any] = {}
    for text in column or ():
        name, _, rest = text.partition("=")
        where, colon, unit = rest.partition(":")
        place = int(where) if where.isdecimal() else where
        columns[name] = (place, unit) if colon else place
    try:
        samples = aodlab.read_samples(file, full_scale_mv=full_scale_mv, columns=columns, decimal=decimal, sheet=sheet)
    except AodlabError as error:
        flags = {
            "full_scale_mv": "--full-scale-mv",
            "columns=": "--column NAME=COLUMN:UNIT",
            "decimal=": "--decimal",
            "sheet=": "--sheet",
        }
        raise AodlabError(
            str(error) + "".join(f" Here, that is {flag}." for word, flag in flags.items() if word in str(error))
        ) from None
    calibration = aodlab.fit(samples)
    print(f"Calibration: {calibration_text(calibration)}; {samples.sizes['sample']:,} samples")
    for label, text in calibration_facts(calibration):
        if label not in ("Made", "Warning"):
            print(f"  {label:<22}{text}")
    print(f"Saved as {calibration.save(out)}" if out else "Pass --out calibration.nc to save it.")
