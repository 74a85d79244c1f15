"""False alarms in a simulated day, by seizure amplitude: ``python -m benchmarks.detection_day [UV...]``."""

import sys
import tempfile
from pathlib import Path

from wesn.experiments import train

DAY = {"data.n_runs": 1, "data.duration_s": 86400}
RATES = {"data.simulator.seizures_per_hour": 1.5, "data.simulator.spikes_per_hour": 0}


def main(amplitudes_uv: list[float]) -> None:
    for amplitude_uv in amplitudes_uv:
        with tempfile.TemporaryDirectory() as folder:
            options = DAY | RATES | {"data.simulator.seizure_uv": amplitude_uv, "data.cache_dir": folder}
            metrics = train("seizure", options=options, out=Path(folder, "run")).metrics
        rates = (
            f"{name} {metrics[f'test/{prefix}false_alarms_per_day_at_target']:.1f}"
            for name, prefix in (("max-SPIR", ""), ("max-SNR", "max_snr_"), ("plain RMS", "rms_"))
        )
        print(f"{amplitude_uv:g} uV, false alarms a day at 95% sensitivity: {', '.join(rates)}", flush=True)


if __name__ == "__main__":
    main([float(text) for text in sys.argv[1:]] or [200, 100, 50])
