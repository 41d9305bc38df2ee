"""The reasons to doubt an estimate. Decisions read a flag's code, and never its message.

docs/warnings.md tells users what each message means, and a test keeps that table complete.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum, auto
from typing import NamedTuple

_LISTED = 6


class Code(IntEnum):
    """From the gravest to the mildest. An estimate reports its gravest flag."""

    GAP_CODE = auto()
    FEW_ROWS = auto()
    IDENTIFIERS = auto()
    HIDDEN_FLOOR = auto()
    DERIVED = auto()
    REPEATS = auto()
    THIN_LINE = auto()
    SKIPPED = auto()
    ROWS_DIFFER = auto()
    HOLES = auto()
    LEVEL = auto()
    NOT_WHITE = auto()
    NO_FLOOR = auto()
    NOT_CONVERGED = auto()
    WRONG_NOISE = auto()
    OWN_SIGNAL = auto()
    LEFT_IN = auto()
    SPARED = auto()
    UNREFINED = auto()
    # The flags from here on doubt the rank and the noise level, but not the model of the noise.
    SYMMETRIC = auto()
    OUT_OF_RANGE = auto()
    DEPENDENT = auto()
    POOR_FIT = auto()
    AMBIGUOUS = auto()
    NO_GAP = auto()


class Flag(NamedTuple):
    code: Code
    message: str

    @property
    def concerns_denoising(self) -> bool:
        """Whether it doubts the model of the noise."""
        return self.code < Code.SYMMETRIC

    def advised(self, imputes: bool, knows_noise: bool = False) -> Flag:
        """Without the advice that the caller has already followed."""
        followed = {
            (' and pass missing="impute"', ""): imputes,
            ("; pass noise_std if it is known", ""): knows_noise,
            ('pass noise="auto"', "leave out noise_std, so that the noise is fitted"): knows_noise,
            (", or pass its levels as noise_std", ""): knows_noise,
        }
        message = self.message
        for change in (change for change, holds in followed.items() if holds):
            message = message.replace(*change)
        return self._replace(message=message)


def gravest(flags: Iterable[Flag]) -> Flag | None:
    return min(flags, key=lambda flag: flag.code, default=None)


def message_of(flags: Iterable[Flag]) -> str | None:
    return flag.message if (flag := gravest(flags)) else None


def skipped(doubt: Flag) -> Flag:
    """For a doubt that keeps a matrix from being refined."""
    return Flag(Code.SKIPPED, f"{doubt.message} (refine=True was skipped)")


def listed(columns: list[str]) -> str:
    """From the names that `Problem.line` gives."""
    names = [name.removeprefix("column ") for name in columns]
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return f"column{'s' * (len(names) > 1)} {', '.join(names[:_LISTED])}{more}"


def identifiers(where: str) -> Flag:
    return Flag(
        Code.IDENTIFIERS,
        f"{where} may hold identifiers (whole numbers that never repeat), which count as a "
        "component; drop them, or move them to the index",
    )


def zeros(where: str) -> Flag:
    return Flag(
        Code.GAP_CODE,
        f"zeros lie far outside the other values of {where}; if they stand for missing values, "
        'replace them by NaN and pass missing="impute"',
    )


def one_hot(where: str) -> Flag:
    return Flag(
        Code.DERIVED,
        f"{where} are one-hot groups, whose columns exclude each other and so make components of "
        "their own; leave them out",
    )


def derived(where: str, rank: int, instead: int, is_sure: bool) -> Flag:
    """If the rest `is_sure` of its rank, it could have been denoised."""
    return Flag(
        Code.HIDDEN_FLOOR if is_sure else Code.DERIVED,
        f"{where} can be computed from others, as totals and ratios can, which hides the noise: "
        f"without them the rank is {rank}, not {instead}; drop them",
    )


def repeats(count: int, first: str, rank: int, instead: int) -> Flag:
    return Flag(
        Code.REPEATS,
        f"{count} rows nearly repeat earlier ones (the first is {first}), so their noise counts as "
        f"signal: without them the rank is {rank}, not {instead}; drop any that are duplicates",
    )


def small_table(share: float, where: str) -> Flag:
    return Flag(
        Code.OWN_SIGNAL,
        f"up to {share:.0%} of the variance was removed from {where}, and so small a table cannot "
        "show that it was noise and not a column's own signal; pass noise_std if it is known",
    )


def unrelated(share: float, where: str) -> Flag:
    return Flag(
        Code.OWN_SIGNAL,
        f"up to {share:.0%} of the variance was removed from {where}, and far less from most "
        "others; that may be a variable's own signal, so keep the original values there, or "
        'pass noise="levels" if it is noise',
    )


def taken_for_counts(kind: str) -> Flag:
    return Flag(
        Code.OWN_SIGNAL,
        "the values were taken for counts, but the signal is of high rank and fades into their "
        f'noise; if they are counts, pass noise="{kind}", and if not, pass noise_std or keep the '
        "original values",
    )


SMOOTH_REMOVED = Flag(
    Code.OWN_SIGNAL,
    "what was removed is smooth or periodic, so it may be signal; if so, pass noise_std or keep "
    'the original values, and if it is noise, pass noise="correlated"',
)


def gap_code(value: float, count: int, where: str) -> Flag:
    return Flag(
        Code.GAP_CODE,
        f"the value {value:g} occurs at least {count} times, far outside the other values of "
        f"{where}; if it is a code for gaps (missing values), replace it by NaN and pass "
        'missing="impute"',
    )


def thin_line(where: str, rank: int) -> Flag:
    return Flag(
        Code.THIN_LINE,
        f"{where} has too few values for a signal of rank {rank}, so its imputed values are a "
        "guess; drop it",
    )


def few_noise_values(left: int, size: int) -> Flag:
    return Flag(
        Code.NO_FLOOR,
        f"no noise floor was found: too few noise values to tell the noise level ({left} of {size} "
        "singular values); pass noise_std if it is known",
    )


def too_low(rank: int, instead: int) -> Flag:
    return Flag(
        Code.LEVEL,
        f"noise_std may be wrong, or the model that was named: the singular values show a higher "
        f"noise floor, over which the rank is {rank}, not {instead}",
    )


def not_white(correlated: bool, rank: int, instead: int) -> Flag:
    how = "be correlated between neighbours" if correlated else "differ between rows or columns"
    return Flag(
        Code.NOT_WHITE,
        f"the noise seems to {how}: allowing for that, the rank is {rank}, not {instead}; "
        'pass noise="auto"',
    )


def rivals(taken: str, rank: int, other: str, its_rank: int, far: bool) -> Flag:
    """Two models of the noise are hard to tell apart. If `far`, their denoised matrices differ."""
    rival = "another fit of it" if other == taken else f'noise="{other}"; name the one you know'
    return Flag(
        Code.WRONG_NOISE if far else Code.AMBIGUOUS,
        f'the choice of noise model is uncertain: the rank is {rank} with "{taken}", which was '
        f"used, and {its_rank} with {rival}",
    )


def dependent(strongly: bool) -> Flag:
    return Flag(
        Code.WRONG_NOISE if strongly else Code.DEPENDENT,
        "the noise's entries depend on each other in a way that no noise model covers, as "
        "after smoothing in several dimensions or in a time-delay matrix",
    )


def spared(share: float, kind: str) -> Flag:
    named = "white" if kind == "subspace" else kind
    return Flag(
        Code.SPARED,
        f"{share:.0%} of the estimated noise was left in: it is smooth, or was not shown to be "
        f'Gaussian, so it may be signal; if it is noise, pass noise="{named}"',
    )


FEW_ROWS = Flag(
    Code.FEW_ROWS,
    "there are too few rows to tell signal from noise, so they are returned unchanged; clean them "
    "with a larger table's fit, by decompose(table).apply(rows), or pass noise_std if it is known",
)
SMOOTH = Flag(
    Code.NO_FLOOR,
    "no noise floor was found: the singular values fall smoothly to the last, so the rank and the "
    "noise level mean little; pass noise_std if it is known",
)
GAPLESS = Flag(
    Code.NO_FLOOR,
    "no noise floor was found: the singular values have no gap between signal and noise, so the "
    "rank and the noise level mean little",
)
NO_PATTERN = Flag(
    Code.NO_FLOOR,
    "no noise floor was found: too few singular values are left to estimate how the noise varies",
)
LACKS_DIRECTIONS = Flag(
    Code.NO_FLOOR,
    "a few singular values are zero, and no noise floor was found in the others: the matrix has no "
    "noise, or its noise is confined to a subspace and is no smaller than its weakest signal",
)
TOO_FEW_ENTRIES = Flag(
    Code.NO_FLOOR, "no noise floor was found: too few entries are present for a signal of this rank"
)
EXCESS = Flag(
    Code.LEVEL,
    "the noise level exceeds the spread of the data itself, so the noise model or noise_std is "
    "wrong",
)
ROWS_DIFFER = Flag(
    Code.ROWS_DIFFER,
    "the noise differs between rows or is correlated along them, in a way that is only fitted for "
    "a dense matrix in one process's memory; load it, or pass its levels as noise_std",
)
CORRELATED_HOLES = Flag(
    Code.DEPENDENT, "the noise is correlated, and the missing values were filled as if it were not"
)
HOLES_NOT_CONVERGED = Flag(Code.HOLES, "the fit to the entries that are present did not converge")
NOT_CONVERGED = Flag(Code.NOT_CONVERGED, "the fit did not converge")
WRONG_LEVEL = Flag(
    Code.WRONG_NOISE,
    "the model fits the singular values poorly: noise_std may be wrong, or the noise is not of the "
    "kind that was named",
)
ALL_NOISE = Flag(
    Code.LEFT_IN,
    "all the variation was taken for correlated noise, which smooth signals with nothing in common "
    'resemble, so it is not removed; if it is noise, pass noise="correlated"',
)
OTHER_NOISE = Flag(
    Code.LEVEL,
    "what the signal leaves is louder or quieter than noise_sample, which must have the same noise "
    "in the same units",
)
SMALL_SAMPLE = Flag(
    Code.AMBIGUOUS,
    "noise_sample has fewer independent rows than columns, so most of its covariance is a guess; "
    "give twice as many",
)
UNREFINED = Flag(
    Code.UNREFINED,
    "refine=True needs a dense matrix in one process's memory, so only the singular values were "
    "denoised; load it",
)
SYMMETRIC = Flag(
    Code.SYMMETRIC,
    "the matrix is symmetric, so its noise is not independent; if it is a covariance or a "
    "correlation matrix, pass the table that it was computed from",
)
POOR_FIT = Flag(
    Code.POOR_FIT,
    "the model fits the singular values poorly: the noise may be correlated or differ between rows "
    "or columns in a way that was not allowed for",
)
OUT_OF_RANGE = Flag(
    Code.OUT_OF_RANGE,
    "the result overflows or vanishes in the data's type; rescale the data, or use float64",
)
TWO_RANKS = Flag(
    Code.AMBIGUOUS,
    "very different ranks and noise levels explain the singular values about equally well; pass "
    "noise_std if it is known",
)
BARELY = Flag(
    Code.AMBIGUOUS,
    "the signal has so many components that the rest hardly shows how the noise varies, and "
    "another rank may fit as well",
)
WEAK_IN_BLOCKS = Flag(
    Code.AMBIGUOUS,
    "the weakest components are near the noise's edge, and may come from rows of unequal noise, "
    "which are not fitted for a matrix that is read in blocks",
)
RARE_EVENTS = Flag(
    Code.AMBIGUOUS,
    "most columns have only a few entries that differ from the rest, so two that share one by "
    "chance make a component",
)
UNSETTLED = Flag(Code.AMBIGUOUS, "the fit of the noise did not converge")
BY_REGRESSION = Flag(
    Code.HOLES,
    "no low rank describes the entries that are present, so missing ones were filled by regression",
)
FADES = Flag(
    Code.NO_GAP,
    "no gap separates signal from noise, even with a fitted noise model: the signal fades into "
    "the noise, and its weakest part is counted as noise",
)
FADES_UNSEEN = Flag(
    Code.NO_GAP,
    "no gap separates signal from noise, and so much is missing that some signal may be unseen",
)
