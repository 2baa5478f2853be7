"""Optical power meters."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from aodlab.base.arguments import integer, number, positive, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.extras import install_command

_RANGE_TOLERANCE = 0.99  # The meter rounds its range, so it may report slightly less than was asked for.
_OVER_RANGE_THRESHOLD = 9e37  # An SCPI instrument reports 9.9e37 when it is over range.
_WAVELENGTH_TOLERANCE_NM = 1


@runtime_checkable
class PowerMeter(Protocol):
    """What aodlab needs from a power meter."""

    def read(self) -> float:
        """Return the optical power in watts."""


class CallableMeter:
    """A power meter made from a function that returns watts."""

    def __init__(self, function: Callable[[], float]) -> None:
        self.function = function

    def read(self) -> float:
        """Call the function and return its reading. Any exception or invalid reading becomes an AodlabError."""
        try:
            watts: Any = self.function()
        except AodlabError:
            raise
        except Exception as error:
            raise AodlabError(f"The power meter failed: {type(error).__name__}: {error}") from error
        return _validate_reading(watts)


def _validate_reading(watts: Any) -> float:
    """Return a reading as a float, or raise if it is not a real number or means that the meter is over range."""
    if getattr(watts, "size", None) == 1:  # a NumPy scalar, or an array with one element
        watts = watts.item()
    if isinstance(watts, bool) or not isinstance(watts, numbers.Real) or math.isnan(watts):
        raise AodlabError(f"The power meter returned {short_repr(watts)}, which is no power in watts.")
    if abs(float(watts)) > _OVER_RANGE_THRESHOLD:
        raise AodlabError("The power meter is over range. Choose a higher range, or attenuate the beam.")
    return float(watts)


def as_meter(meter: PowerMeter | Callable[[], float]) -> PowerMeter:
    """Return a power meter as it is, or wrap a function that returns watts."""
    if isinstance(meter, PowerMeter):
        return meter
    if not callable(meter):
        raise AodlabError(
            f"A power meter is a function that returns watts, or has read(); {short_repr(meter)} is neither."
        )
    return CallableMeter(meter)


class ThorlabsPM100:
    """A power meter of the Thorlabs PM100 family, controlled through PyVISA.

    It connects at the first reading, and then sets the meter's unit, wavelength, averaging and range.

    Parameters
    ----------
    resource : str
        The meter's VISA resource name, such as ``"USB0::0x1313::0x8078::P0000001::INSTR"``.
    wavelength : float
        The laser's wavelength in metres, from 150 nm to 25 µm.
    timeout : float
        The longest time to wait for an answer, in seconds.
    library : str
        The VISA library for PyVISA to use, such as ``"@py"``. An empty string leaves the choice to PyVISA.
    averages : int
        The number of the meter's own measurements that are averaged for one reading, from 1 to 10,000.
    most_power : float, optional
        The highest power to be measured, in watts. The meter's range is fixed so that it covers this. By default the
        meter chooses its range automatically.

    Raises
    ------
    AodlabError
        If a number is outside its allowed range.
    """

    def __init__(
        self,
        resource: str,
        wavelength: float,
        *,
        timeout: float = 5.0,
        library: str = "",
        averages: int = 30,
        most_power: float | None = None,
    ) -> None:
        self.resource = resource
        self.library = library
        self.wavelength = number("wavelength", wavelength, 150e-9, 25e-6, " m")
        self.timeout = positive("timeout", timeout, 3600, " s")
        self.averages = integer("averages", averages, 1, 10_000)
        self.most_power = None if most_power is None else positive("most_power", most_power)
        self._session: Any = None

    def _connect(self, pyvisa: Any) -> None:
        try:
            self._session = pyvisa.ResourceManager(self.library).open_resource(
                self.resource, read_termination="\n", write_termination="\n", timeout=1000 * self.timeout
            )
        except (pyvisa.Error, OSError, ValueError) as error:
            raise AodlabError(
                f"The power meter {self.resource} could not be opened: {str(error).rstrip('.')}. PyVISA needs a back "
                f"end ({install_command('visa')}), and `aodlab doctor` checks that you may use the USB device."
            ) from None
        identity = self._session.query("*IDN?")
        if "thorlabs" not in identity.lower():
            raise AodlabError(f"{self.resource} is no Thorlabs power meter; it calls itself {short_repr(identity)}.")
        # The meter keeps whatever settings its last user left, so each one is set here.
        self._session.write("SENS:POW:UNIT W")
        self._set_wavelength()
        self._set_range_and_averaging()

    def _set_wavelength(self) -> None:
        requested_nm = self.wavelength * 1e9
        self._session.write(f"SENS:CORR:WAV {requested_nm:.1f}")
        actual_nm = self._ask("SENS:CORR:WAV?")
        if abs(actual_nm - requested_nm) > _WAVELENGTH_TOLERANCE_NM:
            raise AodlabError(f"The power meter stays at {actual_nm:g} nm; its sensor cannot take {requested_nm:g} nm.")

    def _set_range_and_averaging(self) -> None:
        auto_range = 1 if self.most_power is None else 0
        self._session.write(f"SENS:AVER:COUN {self.averages}")
        self._session.write(f"SENS:POW:RANG:AUTO {auto_range}")
        if self.most_power is not None:
            self._session.write(f"SENS:POW:RANG:UPP {self.most_power:.6f}")
            range_top = self._ask("SENS:POW:RANG:UPP?")
            if range_top < self.most_power * _RANGE_TOLERANCE:
                raise AodlabError(
                    f"The power meter's range ends at {range_top:g} W, below the {self.most_power:g} W asked for."
                )
        actual_averages = self._ask("SENS:AVER:COUN?")
        actual_auto_range = self._ask("SENS:POW:RANG:AUTO?")
        if actual_averages != self.averages or actual_auto_range != auto_range:
            raise AodlabError(
                f"The power meter did not take its settings: it averages {actual_averages:g} samples, and its "
                f"automatic range is {'on' if actual_auto_range else 'off'}."
            )

    def _ask(self, query: str) -> float:
        """Send a query to the meter, and return its answer as a number."""
        answer = self._session.query(query)
        try:
            return float(answer)
        except ValueError:
            raise AodlabError(
                f"The power meter answered {query} with {short_repr(answer)}, which is no number."
            ) from None

    def read(self) -> float:
        """Take one reading, connecting to the meter first if necessary.

        Returns
        -------
        float
            The optical power in watts.

        Raises
        ------
        AodlabError
            If PyVISA is missing, or if the meter cannot be opened, refuses a setting, does not answer in time or is
            over range.
        """
        try:
            import pyvisa
        except ImportError:
            raise AodlabError(f"This power meter needs PyVISA: {install_command('visa')}") from None
        try:
            if self._session is None:
                self._connect(pyvisa)
            watts = self._ask("MEAS:POW?")
        except BaseException as error:
            self.close()  # Otherwise a late answer could be taken for the next reading.
            if getattr(error, "error_code", None) == pyvisa.constants.StatusCode.error_timeout:
                raise AodlabError(
                    f"The power meter {self.resource} did not answer within {self.timeout:g} s."
                ) from None
            if isinstance(error, pyvisa.Error | OSError | UnicodeError):
                raise AodlabError(f"The power meter {self.resource} failed: {error}") from None
            raise
        return _validate_reading(watts)

    def close(self) -> None:
        """Disconnect from the meter. The next reading connects again."""
        session = self._session
        self._session = None
        if session is not None:
            session.close()

    def __repr__(self) -> str:
        return f"<ThorlabsPM100: {self.resource}, {self.wavelength * 1e9:g} nm>"
