"""The thresholds of the check. The annealing's own are in `bridge/annealing/settings.py`."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """A weight is measured against the average one."""

    probe_widths: float = 1000  # how far out the probes go, in standard deviations of the fit
    spike: float = 100  # the weight of an inner probe that shows one
    spike_share: float = 0.05  # of the inner probes, that may come near that weight

    most_drift: float = 1.5  # in log evidence, between a late round of fitting and the result
    close_fit: float = 0.65  # the share of effective draws below which the error allows for a thin tail
    good_fit: float = 0.2  # the same, above which an unfinished search is no doubt
    heaviest: int = 20  # draws, whose share of the weight is that allowance
    outlier: float = 30  # the ratio of the first of those to the last
    most_stretch: float = 3  # of their share by reweighting
    harmless_share: float = 0.007  # of theirs, however it was stretched
    most_nans: float = 1e-3  # of the chains' moves; a rare one is an overflow after an unstable step
    lowest_level: float = -1e5  # a flat log density below this is taken to stand for −inf
    most_piled: float = 2e-4  # of the mass, at a bound; a Beta(1/2, 1/2) in float32 has a little less there


SETTINGS = Settings()
