"""How far a run has come."""


class Progress:
    """The share of the work that is done. When more turns up it slows down, and never goes back.

    Attributes
    ----------
    open_ended : bool
        Rounds towards a target error cannot be foreseen, so as much again is kept in reserve.
    """

    def __init__(self) -> None:
        self.open_ended = False
        self._share = self._shown_s = 0.0

    def advance(self, counted_s: float, expected_s: float) -> float:
        """Return the share, given the counting time so far and that expected in all."""
        left_s = expected_s * (1 + self.open_ended) - self._shown_s
        if left_s > 0:
            self._share += (1 - self._share) * min((counted_s - self._shown_s) / left_s, 1.0)
            self._shown_s = counted_s
        return self._share
