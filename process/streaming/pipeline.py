"""The one path from blocks to bearings, shared by the display, single files and batches."""

from ...core import Block, InputError, Profile, StreamInfo
from ..snapshots.windowing import Window, Windower
from .frame import Frame
from .labelling import Labeller
from .settings import Settings, make_plan
from .window_analysis import WindowAnalyser


class Pipeline:
    """Turns one stream's blocks into frames.

    `push` does it all. A caller that may have to skip windows uses `windows`, which is cheap, and
    then `analyse` on those it has time for, in order. Those two may run on different threads.
    A pipeline made `after` another on the same stream goes on with that one's track numbers.

    Attributes
    ----------
    plan : the settings with every automatic choice made

    Raises
    ------
    InputError : if the settings, the profile and the stream do not go together
    """

    def __init__(
        self,
        info: StreamInfo,
        profile: Profile,
        settings: Settings | None = None,
        *,
        panorama: bool = False,
        after: "Pipeline | None" = None,
    ) -> None:
        self.info, self.profile = info, profile
        settings = settings or Settings()
        self.plan, self._request = make_plan(info, profile, settings)
        self._windower = Windower(self.plan.window_samples, self._shortest_window())
        self._analyser = WindowAnalyser(info, profile, self.plan, self._request, panorama)
        self._labeller: Labeller = Labeller(
            info, profile, settings, self.plan, after._labeller if after else None
        )

    def _shortest_window(self) -> int:
        """Half a window, or more if the method needs more frames than that has."""
        plan = self.plan
        for samples in (plan.window_samples // 2, 3 * plan.window_samples // 4):
            try:
                self._request.check_snapshots(self.profile.array, plan.frames(samples))
            except InputError:
                continue
            return samples
        return plan.window_samples

    def push(self, block: Block) -> list[Frame]:
        """Return the frames that this block completes."""
        return [self.analyse(window) for window in self.windows(block)]

    def finish(self) -> list[Frame]:
        """Return a frame for what is left at the end, if that is at least half a window."""
        return [self.analyse(window) for window in self.windows(None)]

    def windows(self, block: Block | None) -> list[Window]:
        """Return the windows that this block completes; None stands for the end of the stream."""
        return self._windower.finish() if block is None else self._windower.push(block)

    def analyse(self, window: Window) -> Frame:
        """Estimate and track one window. After an `InputError` the next window can still be analysed."""
        estimate, warnings, panorama = self._analyser.analyse(window)
        duration_s = len(window.samples) / self.info.sample_rate
        time_s = window.start / self.info.sample_rate + duration_s / 2
        return self._labeller.labelled(
            Frame(time_s, duration_s, estimate, (), window.gaps, warnings, panorama)
        )
