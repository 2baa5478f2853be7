"""Optical power meters."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from aodlab.base.arguments import integer, number, positive, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.extras import install_command

_RANGE_ROUNDING = 0.99
_OVER_RANGE = 9e37  # SCPI's 9.9E37


@runtime_checkable
class PowerMeter(Protocol):
    def read(self) -> float:
        """Watts."""


class CallableMeter:
    """Any function that returns watts, held to returning a real reading."""

    def __init__(self, function: Callable[[], float]) -> None:
        self.function = function

    def read(self) -> float:
        try:
            watts: Any = self.function()
        except AodlabError:
            raise
        except Exception as error:
            raise AodlabError(f"The power meter failed: {type(error).__name__}: {error}") from error
        return reading(watts)


def reading(watts: Any) -> float:
    watts = watts.item() if getattr(watts, "size", None) == 1 else watts
    if isinstance(watts, bool) or not isinstance(watts, numbers.Real) or math.isnan(watts):
        raise AodlabError(f"The power meter returned {short_repr(watts)}, which is no power in watts.")
    if abs(float(watts)) > _OVER_RANGE:
        raise AodlabError("The power meter is over range. Choose a higher range, or attenuate the beam.")
    return float(watts)


def as_meter(meter: PowerMeter | Callable[[], float]) -> PowerMeter:
    if isinstance(meter, PowerMeter):
        return meter
    if not callable(meter):
        raise AodlabError(
            f"A power meter is a function that returns watts, or has read(); {short_repr(meter)} is neither."
        )
    return CallableMeter(meter)


class ThorlabsPM100:
    """A meter of the Thorlabs PM100 family, through PyVISA. It connects at the first reading.

    `wavelength` is in metres and `timeout` in seconds. `library` chooses PyVISA's back end, such as "@py".
    A reading is the mean of `averages` samples. The range is fixed to take `most_power` watts, or else automatic.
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
        self.resource, self.library = resource, library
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
        if "thorlabs" not in (identity := self._session.query("*IDN?")).lower():
            raise AodlabError(f"{self.resource} is no Thorlabs power meter; it calls itself {short_repr(identity)}.")
        self._session.write("SENS:POW:UNIT W")
        self._session.write(f"SENS:CORR:WAV {self.wavelength * 1e9:.1f}")
        if abs((set_to := self._ask("SENS:CORR:WAV?")) - self.wavelength * 1e9) > 1:
            raise AodlabError(
                f"The power meter stays at {set_to:g} nm; its sensor cannot take {self.wavelength * 1e9:g} nm."
            )
        self._set_range_and_averaging()

    def _set_range_and_averaging(self) -> None:
        """The meter keeps whatever its last user left."""
        self._session.write(f"SENS:AVER:COUN {self.averages}")
        self._session.write(f"SENS:POW:RANG:AUTO {int(self.most_power is None)}")
        if self.most_power is not None:
            self._session.write(f"SENS:POW:RANG:UPP {self.most_power:.6f}")
            if (reach := self._ask("SENS:POW:RANG:UPP?")) < self.most_power * _RANGE_ROUNDING:
                raise AodlabError(
                    f"The power meter's range ends at {reach:g} W, below the {self.most_power:g} W asked for."
                )
        took = self._ask("SENS:AVER:COUN?"), self._ask("SENS:POW:RANG:AUTO?")
        if took != (self.averages, self.most_power is None):
            raise AodlabError(
                f"The power meter did not take its settings: it averages {took[0]:g} samples, and its automatic range "
                f"is {'on' if took[1] else 'off'}."
            )

    def _ask(self, query: str) -> float:
        answer = self._session.query(query)
        try:
            return float(answer)
        except ValueError:
            raise AodlabError(
                f"The power meter answered {query} with {short_repr(answer)}, which is no number."
            ) from None

    def read(self) -> float:
        """Watts."""
        try:
            import pyvisa
        except ImportError:
            raise AodlabError(f"This power meter needs PyVISA: {install_command('visa')}") from None
        try:
            if self._session is None:
                self._connect(pyvisa)
            watts = self._ask("MEAS:POW?")
        except BaseException as error:
            self.close()  # so that a late answer is never taken for the next reading
            if getattr(error, "error_code", None) == pyvisa.constants.StatusCode.error_timeout:
                raise AodlabError(
                    f"The power meter {self.resource} did not answer within {self.timeout:g} s."
                ) from None
            if isinstance(error, pyvisa.Error | OSError | UnicodeError):
                raise AodlabError(f"The power meter {self.resource} failed: {error}") from None
            raise
        return reading(watts)

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    def __repr__(self) -> str:
        return f"<ThorlabsPM100: {self.resource}, {self.wavelength * 1e9:g} nm>"
