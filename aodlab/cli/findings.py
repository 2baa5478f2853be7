"""The result of one of the checks of ``aodlab doctor``, and how it is printed."""

from typing import NamedTuple


class Finding(NamedTuple):
    """The result of one check. Its advice is printed only if the check has not passed."""

    topic: str
    passed: bool
    observation: str
    advice: str = ""


def print_finding(finding: Finding) -> None:
    print(f"{'ok' if finding.passed else '--'}  {finding.topic:<20}{finding.observation}")
    if not finding.passed:
        print(f"{'':<24}{finding.advice}")
