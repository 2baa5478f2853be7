"""The instruments that the procedures read on a real bench: a Thorlabs power meter, and stand-ins for a camera."""

import threading

import numpy as np
import pytest
from PIL import Image

from aodlab import AodlabError, Bench
from aodlab.hardware import SavedImages, ThorlabsPM100


def open_simulated_pm100(tmp_path, answer, identity="Thorlabs,PM100D,P0000001,2.8.0", wavelength=800e-9, **options):
    """Open a meter that pyvisa-sim simulates. It replies to a reading with `answer`, or not at all for None."""
    reply = f', r: "{answer}"' if answer else ""
    (tmp_path / "meter.yaml").write_text(f"""
spec: "1.0"
devices:
  meter:
    eom: {{USB INSTR: {{q: "\\n", r: "\\n"}}}}
    dialogues: [{{q: "*IDN?", r: "{identity}"}}, {{q: "SENS:POW:UNIT W"}}, {{q: "MEAS:POW?"{reply}}}]
    properties:
      wavelength:
        default: 635.0
        getter: {{q: "SENS:CORR:WAV?", r: "{{:.6E}}"}}
        setter: {{q: "SENS:CORR:WAV {{:.1f}}"}}
        specs: {{min: 400, max: 1100, type: float}}
      averages:
        default: 3000
        getter: {{q: "SENS:AVER:COUN?", r: "{{:d}}"}}
        setter: {{q: "SENS:AVER:COUN {{:d}}"}}
        specs: {{min: 1, max: 5000, type: int}}
      automatic:
        default: 0
        getter: {{q: "SENS:POW:RANG:AUTO?", r: "{{:d}}"}}
        setter: {{q: "SENS:POW:RANG:AUTO {{:d}}"}}
        specs: {{min: 0, max: 1, type: int}}
      range:
        default: 0.001
        getter: {{q: "SENS:POW:RANG:UPP?", r: "{{:.6E}}"}}
        setter: {{q: "SENS:POW:RANG:UPP {{:.6f}}"}}
        specs: {{min: 0, max: 2, type: float}}
resources:
  USB0::0x1313::0x8078::P0000001::INSTR: {{device: meter}}
""")
    library = f"{tmp_path / 'meter.yaml'}@sim"
    return ThorlabsPM100("USB0::0x1313::0x8078::P0000001::INSTR", wavelength, timeout=0.2, library=library, **options)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [30, 1, 0.001]), ({"averages": 5, "most_power": 0.8}, [5, 0, 0.8])]
)
def test_a_thorlabs_meter_does_not_keep_its_last_users_range_and_averaging(tmp_path, options, expected):
    meter = open_simulated_pm100(tmp_path, "0.1", **options)
    meter.read()
    assert [meter._ask(f"SENS:{name}?") for name in ("AVER:COUN", "POW:RANG:AUTO", "POW:RANG:UPP")] == expected


def test_a_thorlabs_meter_reads_watts(tmp_path):
    assert open_simulated_pm100(tmp_path, "3.21E-01").read() == 0.321


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"answer": "9.9E37"}, "over range"),
        ({"answer": None}, "did not answer within 0.2 s"),
        ({"answer": "ERR"}, "no number"),
        ({"answer": "1", "identity": "Other"}, "no Thorlabs"),
        ({"answer": "1", "wavelength": 1550e-9}, "stays at 635 nm"),
        ({"answer": "1", "most_power": 5}, "range ends at 0.001 W"),
        ({"answer": "1", "averages": 9000}, "averages 3000 samples"),
    ],
)
def test_a_thorlabs_meters_faults_are_explained(tmp_path, options, message):
    with pytest.raises(AodlabError, match=message):
        open_simulated_pm100(tmp_path, **options).read()


def test_saved_images_and_functions_serve_as_cameras(tmp_path):
    Image.fromarray(np.full((2, 3), 10_000, np.uint16)).save(tmp_path / "shot10.tif")
    Image.fromarray(np.full((2, 3), 2000, np.uint16)).save(tmp_path / "shot2.png")
    bench = Bench.simulated()
    bench.camera = SavedImages(tmp_path)
    assert [bench.camera.snap()[0, 0] for _ in range(2)] == [2000, 10_000]
    with pytest.raises(AodlabError, match="have been used"):
        bench.camera.snap()

    threading.Timer(0.3, np.save, (tmp_path / "new.npy", np.eye(2))).start()
    assert SavedImages(tmp_path, wait=30).snap().tolist() == [[1, 0], [0, 1]]

    bench.camera = lambda: np.full((2, 2, 3), 7)
    assert bench.camera.snap().tolist() == [[7, 7], [7, 7]]
