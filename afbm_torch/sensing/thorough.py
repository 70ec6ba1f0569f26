"""The search of one frame that holds more than a few clean echoes of an unambiguous signal."""

from functools import cached_property

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.sensing import rivals
from afbm_torch.sensing.clutter import Clutter, Statics, is_still, leaves_statics
from afbm_torch.sensing.fit import chosen, deviations, evidence, joined, noise_of, pruned, settled
from afbm_torch.sensing.impairments import impairment
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.pursuit import with_new_path

FEW_PATHS = 8
"""With more, a frame is checked for clutter."""
MOST_PATHS = 128
_MOST_STALLS, _MOST_REVIEWS = 4, 6
_SAME = 0.9  # A residual that keeps this share of its energy calls for no further revision.


def most_paths(look: Look) -> int:
    """Each takes up two complex dimensions, and some must be left to show the noise."""
    return min(MOST_PATHS, look.observed.shape[1] // 4)


class ThoroughSearch:
    """Each new path changes the best fit of all else, which is then revised."""

    def __init__(self, look: Look, paths: Paths, threshold: Tensor, is_ambiguous: bool) -> None:
        """`look` has one frame, in double precision."""
        self.look, self.fit = look, settled(look, paths)
        self.clutter: Clutter | None = None
        self._threshold, self._is_ambiguous = threshold, is_ambiguous
        self._reviews, self._next_review = 0, FEW_PATHS + 1
        self._reviewed_noise = torch.zeros_like(threshold)

    def run(self) -> None:
        self._revise()
        stalls = 0  # New paths that the revision took away again.
        while stalls < _MOST_STALLS:
            count = self.fit.size
            if count >= self._next_review and self._may_review:
                self._review_statics()
            elif count < most_paths(self.look) and self._add_path():
                self._revise()
                stalls += self.fit.size <= count
            elif 2 * noise_of(self.look, self.fit) < self._reviewed_noise and self._may_review:
                self._review_statics()  # Weaker static echoes may have come into view.
            elif self.clutter is None and self._may_review and leaves_statics(self.look, self.fit):
                self._review_statics(must_replace=True)
            else:
                break

    def deviations(self) -> Tensor:
        """Of the places, [1, 2n]."""
        local = deviations(self.look, self.fit)
        return local.maximum(rivals.spread(self.look, self.fit)) if self._has_rivals else local

    def leftovers(self) -> tuple[Tensor, Tensor]:
        """What is neither a path nor an impairment: the clutter and the residual, each [1, M]."""
        rest = self._without(self.fit.paths)
        clutter = torch.zeros_like(rest) if self.clutter is None else self.clutter.within(rest)
        return clutter, rest - clutter

    @cached_property
    def _statics(self) -> Statics:
        return Statics(self.look)

    @property
    def _may_review(self) -> bool:
        return self._reviews < _MOST_REVIEWS

    @property
    def _has_rivals(self) -> bool:
        """Clutter masks a slow path's gain, and so leaves the sign of its Doppler in doubt."""
        return self._is_ambiguous or self.clutter is not None

    def _add_path(self) -> bool:
        more = settled(self.look, with_new_path(self.look, self.fit.paths, self.fit.residual))
        is_real = bool(evidence(self.look, self.fit, more) > self._threshold)
        self.fit = more if is_real else self.fit
        return is_real

    def _revise(self) -> None:
        """Refit the impairments and the clutter, move paths to rivals, and drop spare ones."""
        for turn in range(MOST_PATHS):
            count, energy = self.fit.size, self.fit.energy
            self.look = self.look.behind(impairment(self.look, self.fit, self.clutter), None)
            if self.clutter is not None:
                self.clutter = self._clutter_beside(self.fit.paths, self.clutter.profile)
            self._settle(self.fit.paths)
            is_new = turn == 0 or self.fit.energy < _SAME * energy
            if self._has_rivals and is_new and count < self._next_review:
                self.fit = rivals.relocated(self.look, self.fit)
            self.fit = pruned(self.look, self.fit, self._threshold)
            if self.fit.size == count and self.fit.energy >= _SAME * energy:
                break

    def _review_statics(self, must_replace: bool = False) -> None:
        """Part the static echoes into single ones, which are paths, and clutter.

        Without clutter the paths stay as they are, unless `must_replace` is set.
        """
        statics, paths = self._statics, self.fit.paths
        movers = chosen(paths, statics.is_moving(self.look.echoes.responses(paths)[0]))
        statics.hold(self._without(movers))
        points, has_clutter = statics.points(self._threshold)
        self._reviews += 1
        self._next_review = max(self._next_review, self.fit.size) + FEW_PATHS
        if has_clutter or self.clutter is not None or must_replace:
            self.clutter = None
            if has_clutter:
                self._fit_clutter_anew(joined(movers, points))
            else:
                self._settle(joined(movers, points))
            self.look = self.look.with_own_energies()
        self._revise()
        self._reviewed_noise = noise_of(self.look, self.fit)

    def _fit_clutter_anew(self, paths: Paths) -> None:
        """Still targets that stand out of it become paths. Each can uncover its neighbours."""
        for is_last in (False, False, False, True):
            self.clutter = self._clutter_beside(paths)
            peaks = self.clutter.standing_out(self._without(paths), self._threshold)
            apart = (peaks.delays.T - paths.delays).abs() > self.look.cell[0, 0]
            peaks = chosen(peaks, (apart | ~is_still(paths, self.look.cell)).all(1))
            if is_last or not peaks.gains.numel():
                break
            self._settle(joined(paths, peaks))
            paths = self.fit.paths
        self._settle(paths)

    def _clutter_beside(self, paths: Paths, start: Tensor | None = None) -> Clutter:
        responses = self.look.echoes.responses(paths)[0]
        return Clutter.of(self._statics, self._without(paths), responses, start)

    def _settle(self, paths: Paths) -> None:
        whitening = None if self.clutter is None else self.clutter.whitening
        self.look = self.look.behind(self.look.impairment, whitening)
        self.fit = settled(self.look, paths)

    def _without(self, paths: Paths) -> Tensor:
        return self.look.received - self.look.impairment - self.look.echoes.total(paths)
