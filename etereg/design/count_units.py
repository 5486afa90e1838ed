"""The counts of a design's units, and the degrees of freedom that follow from them."""

from dataclasses import dataclass

from etereg.thresholds import FEWEST_DF, NORMAL_DF, UNEVEN_DF, UNEVEN_DF_SHARE


@dataclass(frozen=True)
class UnitCounts:
    """Each is zero where the design has no such thing. They add up over separate groups."""

    clusters: int
    assigned_clusters: int  # all of them, if whole clusters were assigned within blocks
    blocks: int
    matched_sets: int  # blocks with a lone unit in some arm
    within_blocks: int  # the units of the other blocks, less one for each arm of each
    strata: int
    units: int  # the clusters, or else the rows; in a survey, also those outside the domain
    mass: float  # the sum of the units' weights
    squares: float  # and of their squares

    @property
    def nominal_df(self) -> int | None:
        """The units less the strata or the blocks, however unequal the units are."""
        df = self.clusters - 1 if self.clusters else None
        if self.blocks:
            of_blocks = max(self.within_blocks + max(self.matched_sets - 1, 0), 1)
            is_few_rows = not self.clusters and of_blocks < NORMAL_DF
            df = of_blocks if is_few_rows or self.assigned_clusters else df
        if not self.strata:
            return df
        of_survey = self.units - self.strata
        return min(of_survey, df or of_survey) if self.blocks else of_survey

    @property
    def df(self) -> int | None:
        """The degrees of freedom of the t distribution; None where the normal applies.

        Where a few units hold most of the weight, as they can in a domain, they decide the
        variance. The design's own number then shrinks as Kish's effective number of units does.
        """
        df = self.nominal_df
        if df is None:
            return None
        effective = max(round(df * self.mass**2 / self.squares / self.units), FEWEST_DF)
        return effective if effective < min(UNEVEN_DF_SHARE * df, UNEVEN_DF) else df
