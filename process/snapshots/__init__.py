"""From samples to snapshots: windows, the STFT, and square roots of covariance matrices."""

__all__: list[str] = []
