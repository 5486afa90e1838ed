"""The thresholds that can change a result or a warning, each with its reason.

Where a comment names no study or derivation, none is on record, and the value is a judgement.
The studies are in docs/validation.md. Solvers' tolerances, guards against rounding, and sizes that
set only speed or layout stay beside their code.
"""

# --- The score's strength and calibration ---
# A score is weak below it; its square is near the usual first-stage F of 10. In benchmarks.robust,
# Wald's interval covers 0.95 or more from here up, and about half without signal.
WEAK_STRENGTH = 3.0
# The t statistic of a held-out score against M, below which M could not be predicted at all.
# Covariates of pure noise reach it in about 4% of samples.
NO_SIGNAL = 2.2
LUCKY_LEVEL = 0.05  # At which a slope must also stand out among the samples that pass as strong.
# The strength's SD is about 0.6. More was set by simulation, since the slope's t statistic is
# skewed.
STRENGTH_ERROR = 0.85
WEAK_SHAPE_STRENGTH = 2.0  # The same in a working model's weakest direction.
# In the calibration slope, or in SDs of the score. It biases the curve's slope by about a tenth.
MISCALIBRATION = 0.25
MISCALIBRATION_LEVEL = 1e-4  # With it, benchmarks.alarms flags only faulty learners, in every run.
# Below it, a learner with unmeasured noise predicts worse than a constant would.
LOWEST_CALIBRATION_SLOPE = 0.5
STEP_SCORE_SHARE = 0.9  # A score function that is flat at more of the rows is a step function.
# A GLM's missed squares and products get a warning if they would add so much to the score's
# variance.
MISSED_SHARE = 0.1
MISSED_TERM_LEVEL = 0.001  # Over all of them.
EQUATION_ERROR = 0.02  # In SDs of the score, by which its printed equation may miss a prediction.
# In the slope's standard errors, the bias from which a fitted propensity balances the GLMs. A 5%
# test rejects under 8% up to there.
UNBALANCED_BIAS = 0.5
UNBALANCED_ERRORS = 2.5  # That bias over its own error. Right models pass both in under 1% of fits.

# --- Standard errors, tests and bands ---
# Of the sandwich variance, that a robust test keeps. Its move to the null is exact only for least
# squares with even noise, and this limits the harm elsewhere.
LEAST_VARIANCE_SHARE = 0.5
MOST_LEVERAGE = 0.99  # Below 1, since a unit that decides a coefficient alone has no residual left.
# The jackknife takes over at this ratio to the sandwich's error. 100 even clusters stay below 1.06.
JACKKNIFE_INFLATION = 1.15
FEWEST_DF = 3  # Below it, the t distribution has no variance.
NORMAL_DF = 500  # Beyond it, blocks alone are no reason for a t distribution.
# Unequal units lower the degrees of freedom if their effective number is below this share of the
# design's, and below the next value, from which t's critical value is within 5% of the normal one.
UNEVEN_DF_SHARE = 0.5
UNEVEN_DF = 25
EXACT_ERROR = 1e-7  # An error below this share of the outcome's spread is only rounding.
FAILED_DRAW_SHARE = 0.1  # Of bootstrap draws, that may have no solution.
BAND_SIMULATIONS = 50_000  # Draws for a uniform band's critical value.
BAND_RESAMPLES = 4000  # Draws of the smoother's studentised bootstrap.
STEP_DOWN_DRAWS = 6000  # These put an adjusted p-value within about 1% of itself.
BAND_MOST_POINTS = 200  # Of the user's points, that join the grid of a uniform band.
CURVE_RANGE = (0.025, 0.975)  # The score's quantiles between which curves are drawn and bands hold.
OUTER_KNOTS = (0.05, 0.95)  # The score's quantiles at a natural spline's first and last knot.
SMALL_CELL = 10  # In a block's arm. From here on, centring takes under 3% off a row's own error.

# --- Folds and repeats ---
SETTLED_SPLIT_ERROR = 0.05  # In standard errors. It adds a quarter of a percent to the variance.
FIRST_REPEATS = 10  # Where repeats="auto" starts.
MOST_REPEATS = 200  # Where it gives up, with a warning.
REPEATS_MARGIN = 1.2  # On the repeats that seem needed, so that another round is unlikely.
REPEATS_GROWTH = 4  # The most in one round, as few repeats give a rough error.
# What study= aims at for the groups, whose error falls only with the fourth root of the splits.
SETTLED_GROUP_ERROR = 0.08
# The rows that study= may fit over all its splits, which take a few seconds. So a table of 500,000
# gets one split, whose error in the groups is then small unless the score is weak.
SPLIT_ROWS = 900_000
PLAIN_COLUMNS = 20  # With more covariate columns, a row counts for as much more.
PLAIN_ARMS = 3  # Likewise with more treated arms. A few share their rows, and so most of the work.
HALVINGS = 6  # Of the splits, whose halves are compared for the groups' split error.
FEWEST_UNITS_TO_SPLIT = 4  # In an arm; fewer cannot both fit and validate.
MOST_FOLD_LABELS = 200  # More are likely an ID column.
CHECKING_FOLDS = 10  # Of the cross-fit that checks a fit on all rows; as the default folds.
SHARED_HALVES_FOLDS = 5  # Folds share their paired halves. With fewer, none is left to tune on.
SHARED_HALVES_UNITS = 3  # In each fold; with fewer, the halves can differ much in size.

# --- Learners ---
ROWS_PER_COEFFICIENT = 4  # A GLM with fewer training rows gets a warning.
# A regular logistic fit needs about six Newton steps; under separation the index grows by one a
# step for ever.
SEPARATION_STEPS = 14
# A standard normal prior on each whitened slope keeps a separated fit finite, and fades as the
# sample grows.
SEPARATION_RIDGE = 1.0
# Of the largest one. A direction of the covariates below it is rounding error.
COLLINEAR_EIGENVALUE = 1e-13
ABSORBED_LEVELS = 500  # A factor is absorbed from this size.
ABSORBED_ROWS_PER_LEVEL = 10  # Its levels must have the rows to estimate them.
# A prior with an SD of 10 on each level's log odds, since among thousands of levels some are always
# separated.
ABSORBED_PRECISION = 0.01
INNER_FOLDS = 5  # Of the cross-validation within a learner.
LASSO_PATIENCE = 3  # Penalties in a row without a lower error that end the path.
# The refit's share of the penalty. Shrinkage is a bias that the correction cannot remove; above
# zero, the refit always has a solution.
LASSO_RELAXATION = 0.05
FOREST_BAG_SHARE = 0.632  # 1 - 1/e, the share of units that a bootstrap sample would hold.
# With fewer, the GLM would fit the noise, so the trees start from the mean.
BOOSTING_ROWS_PER_TERM = 3
FENCE_REACH = 3  # Beyond the middle 80% of a column's values, in widths of that range.

# --- Rare levels ---
LEVEL_FEWEST_UNITS = 2  # In each arm, so that one is left to train on.
# With fewer in an arm, holding a row out moves its level's propensity away from its own arm.
LEVEL_FEW_UNITS = 5
SMALL_LEVEL_UNITS = 40  # In a larger level, a thin arm is poor overlap and no accident.
ONE_SIDED_TEST_LEVEL = 0.01  # That a level lacks an arm by chance, over all levels.
LEVELS_DIFFER_TEST_LEVEL = 0.001  # That the arms' shares differ among levels.
HEAVY_POOLING_SHARE = 0.25  # Of the rows in pooled levels, above which etereg warns.
# Of rows whose levels whole clusters would hide from training, up to which clusters stay whole.
MINOR_ROW_SHARE = 0.05
MAJOR_ROW_SHARE = 0.5  # What counts as most rows, where clusters or folds coincide with levels.
# Covariate columns that describe clusters, from which folds keep clusters whole despite blocks.
# With 40 split clusters, the slope covered 0.91 with two such columns, and 0.63 with six.
CLUSTER_LEVEL_COLUMNS = 2.5

# --- Reading the table ---
MOST_ARMS = 20  # More values are likely a dose.
# An arm with fewer rows, and as many times fewer than the largest, may be a typing error.
STRAY_ARM_ROWS = 10
FEW_UNITS_IN_ARM = 10  # Effective rows or clusters, below which intervals may be too narrow.
FEW_LEVELS = 20  # Text with no more levels is never taken for an identifier.
MANY_LEVELS = 50  # Text with more gets a warning, unless it is written C(x).
ROWS_PER_COMMON_LEVEL = 50  # With more on average, a lone value may be a typing error.
MOST_STATUSES = 4  # A time with no more values may in fact be the event.
LARGEST_CODE = 9  # Two whole numbers from 1 to this are a survey's answers, such as 1 and 2.
# Labels that recur across strata. With fewer, their number may just mark the arm within a pair.
FEWEST_CROSSED = 6
CROSSED_LEVEL = 0.001  # For the treatment, each response and each effect.
PROPENSITY_SUM_ERROR = 0.0101  # Three times 0.33 is a rounded third.

# --- Missing and censored values ---
HEAVY_LOSS_SHARE = 0.10  # Of the rows dropped, above which etereg warns.
UNEQUAL_LOSS_GAP = 0.02  # Between the arms' shares of dropped rows.
UNEQUAL_LOSS_LEVEL = 0.05  # Of the test of that gap, over all arms.
# An outcome's events are lost selectively at so many times the other rows' rate, and at this level.
LOST_EVENTS_RATIO, LOST_EVENTS_LEVEL = 1.5, 0.001
# Of those with one value of M, who must lack the outcome. In the International Stroke Trial, 1 of
# the 1,781 who died within 14 days has an answer at six months.
UNDEFINED_SHARE = 0.95
UNDEFINED_LEVEL = 1e-4  # The chance that gaps at random would cover as many of them.
# Over the root of an arm's rows, the least chance of being observed by which study= divides: 0.27
# at 85 rows, and 0.025 at 10,000. benchmarks.recommended has its gain and its coverage.
STEADY_CHANCE = 2.5
STEADY_SHARE = 0.6  # Of the arm's observed share, which that bound never exceeds.
STEADY_STRETCH = 2.0  # How far a weight may pass its bound, so that the covariates balance again.
BOUNDED_SHARE = 0.01  # Of rows whose chance of being observed is clipped, or unmatched.
UNMATCHED_CHANCE = 0.1  # A row is unmatched if its chance is below this and every observed row's.
FEWEST_UNMATCHED = 10  # Rows that it takes for a warning.
CENSORED_SHARE = 0.5  # Of an arm, above which censoring is heavy.
FOLLOWED_SHARE = 0.2  # A chance of full follow-up below it is heavy censoring too.
# A gap counts as leaving the study if those with it have the later variable under this share as
# often as everyone.
DROPOUT_RETURN_SHARE = 0.1
COMPLETION_FOLDS = 5  # Where the completion must deal folds of its own.
FEWEST_EVENTS = 10  # With fewer, a learner has nothing to find, and many of them fail.
COMPLETION_PRECISION = 0.5  # Of the prior on one level's log odds or log hazard.
TIME_STEPS = 50  # Of the grid on which hazards are modelled.
STRATIFIED_TIME_STEPS = 5000  # A few curves cost little, so their grid can keep every time.
MOST_HAZARD_STRATA = 20  # That get hazards of their own.
ROWS_PER_HAZARD_STRATUM = 10  # On average.
MOST_HAZARD_PERIODS = 4  # Into which follow-up is cut.
EVENTS_PER_HAZARD_PERIOD = 20  # On average.

# --- Overlap and its causes ---
CLIPPED_SHARE = 0.01  # Of rows with a clipped propensity, above which overlap is poor.
EFFECTIVE_SHARE = 0.2  # Inverse weights must leave this much of the effective sample size.
# Rows that the propensity expects of an arm, beyond the arm's own range of a covariate. For a right
# propensity that number is about exponential with mean 1.
EXPECTED_BEYOND_RANGE = 20
# Of an arm's share, which its chance must keep in the score's outer tenths. In the poor overlap of
# benchmarks.populations, the controls' slopes that raised no other warning covered 70% of the time.
END_CHANCE = 0.25
PROPENSITY_GAP = 0.05  # Between the mean fitted propensity and the share treated.
PROPENSITY_GAP_ERRORS = 5  # Standard errors that the gap must also exceed.
IMBALANCE_ERRORS = 3.5  # A covariate's difference between the arms that is beyond chance.
THIN_ARM_ROWS = 3  # A level with no more in one arm cannot be learned there.
THIN_ARM_SHARE = 0.02  # Nor can one with no larger a share.
BLOCK_SHARE_TEST_LEVEL = 5e-4  # Of each of three tests that the arms' shares differ among blocks.
FEW_WEIGHT_RATIOS = 20  # A design subsamples at a few rates; more are people's own weights.
ROWS_PER_SITE = 20  # With fewer for each distinct value, a known propensity counts as continuous.
MOST_PROPENSITY_BANDS = 50  # Into which a continuous one is cut.
SMALL_ARM_MARGIN = 0.01  # If an arm's share is nearer to clip, chance puts many rows at the bound.
SMALL_ARM_BOUND = 0.1  # The bound is then this much of the arm's share.
UNNEEDED_BOUND = 0.01  # Of the bound, for the chance of an arm that the population does not need.
# What the covariates may leave of a function's sum of squares, over all rows, and still span it.
# That cannot move a mean by a tenth of its error.
NEGLIGIBLE_SQUARES = 0.01

# --- Rows that dominate an estimate ---
# So many are looked at. With the next five values, benchmarks.alarms warns in at most 2% of an
# honest design's runs.
DOMINANT_ROWS = 5
DOMINANT_SHARE = 0.5  # Of the variance, that they must carry.
# Higher for an extreme response, since the sandwich allows for skewness.
DOMINANT_RESPONSE_SHARE = 0.7
DOMINANT_SCREEN_SHARE = 0.4  # Of a quick screen, which must pass whatever the check would flag.
HEAVY_WEIGHT = 10.0  # Times the median weight.
OUTLYING_SDS = 6.0  # From the other rows.
# By the Edgeworth expansion, a 5% test of an estimate so skewed rejects up to about 7%.
MOST_SKEWNESS = 0.3
# The same for a slope, where a few rows make it noisier. Under made-up confounded treatments, real
# outcomes' slopes rejected 8% at 0.9, and 29% at 3.
MOST_SLOPE_SKEWNESS = 0.8
LONG_TAIL = 0.5  # The residuals' own skewness, below which that is not checked.

# --- The trend test ---
# Standard errors taken off the variance of the effect's other pattern, since chance alone would
# make it positive half the time. It adds 1% to the power, and 0.2 points to the level.
TREND_DOUBT = 0.3
# In SDs. Power in benchmarks.power changes little from 0.75 to 1.5. Percentiles would not do: if
# nearly everyone shares a score, only the folds' noise lies between them.
TREND_WINSORISED_AT = 1.0
TREND_VARIANCE_FLOOR = 0.25  # Of the mean variance, so that no row's weight is above 4.
TREND_RIDGE = 0.01  # Keeps the weights from following the folds' noise in a two-valued score.

# --- Nonlinear curves ---
# A false root misses the arm's mean by so many standard errors. A true root of a wrong model misses
# it too, but seldom by both this and the next.
ROOT_MISS_IN_ERRORS = 2.0
ROOT_MISS_IN_SIZE = 0.5  # Of that mean, or of the predictions' spread if that is less.
SATURATED_ROWS = 30  # A saturated curve rests on fewer effective rows,
SATURATED_SHARE = 0.05  # and on less than this share of them.
SATURATED_LEVERAGE = 0.01  # The median row's over the mean, where most of a curve is saturated.
# A score's standard error on the link's scale, from which a ratio model bounds its multiplier. With
# rare levels, the plain slope covered 0.91 to 0.97 where no row had more, and as little as 0.11
# else.
SEPARATED_ERROR = 3.0
EXTREME_SCORE_SDS = 8.0  # From the mean, where it does so too. A lognormal covariate gives 15.
INSTRUMENT_SHRINKAGE = 0.25  # How far that bound moves each score toward the mean.
# In standard errors of the mean risk, the edge of its logarithms. With rare levels the slope
# covered 0.87 with the multiplier's bound alone, and 0.95 with both.
BOUNDED_EDGE = 2.0
LEAST_SCORE_SHARE = 0.01  # Of its mean, below which a predicted count or cost is mostly noise.
# Standard errors by which a ratio's slope moves toward zero for its sandwich. Set by simulation: 0
# covers too little, and 1 too much.
RATIO_TOWARD_NULL = 0.75
# A given score's squared correlation with its logit, from which either serves, as for adults' ages.
RISK_SCALES_AGREE = 0.97
# Within this factor of the controls' event rate, a score is a risk unless the outcome denies it.
RISK_MISCALIBRATION = 2.0
RISK_DEVIANCE = 6.0  # By which one form must beat the other. The wrong one does in under 1%.
BEND_KNOTS = (0.02, 0.25, 0.5, 0.75, 0.98)  # The score's quantiles, for a spline that arms share.
BEND_LEVEL = 0.01  # Of the test that brings that spline into the test of a constant ratio.
BEND_BIAS = 0.4  # In standard errors, from which the lines' slope is warned of. A test rejects 7%.
BEND_SHARE = 0.25  # Of that slope, which the bias must reach too. In a large study all lines bend.

# --- Groups ---
SMALL_ARM = 10  # Rows or clusters of an arm, in a group or at an end of a ranking.
ROWS_PER_PATTERN = 20  # From here on, the covariates count as discrete.
FEW_PATTERNS = 8  # So few stay whole at any cost, since parts of them would mean nothing.
# In standard errors, from a row's own response helping to place it. A 5% test then rejects 6%.
IN_SAMPLE_BIAS = 0.3
# The same where patterns stay whole. The intervals allow for it, and grow by up to two fifths.
PATTERN_BIAS = 1.0
# By which the fitted propensity must miss a decile of the population's own people, for those to
# take over the cuts and ranks. A right model does so in under 1% of samples.
MISPLACED_ERRORS = 3.0
# The score's density times its error, from which people form a heap. Below it, a group's bias is
# under 0.3 standard errors, and the variance that the sandwich misses under a tenth. The second
# value is a heap whatever the score's shape, since the score is then all noise.
HEAP_DENSITY = (0.2, 1.5)
HEAP_SHARE = 0.02  # Of the people, over whom the density is measured,
HEAP_FEWEST = 40  # and at least so many: a bell shape then passes for a heap about once in 1,000.
# In errors of the score, on each side. Two folds' scores for one person are within 1.42 errors.
HEAP_MARGIN = 0.75
UNMEASURED_COEFFICIENTS = 4  # A score with unmeasured noise counts as a GLM's with so many.

# --- Results without rows, and shards ---
BIN_COUNTS = (4, 12, 20, 60, 120)  # Of the score. The last serves 2 to 6, 8, 10, 12 or 20 groups.
ROWS_PER_BIN = 20  # At least, so that no bin shows one person's values.
# Rows times squared edges, up to which a clustered group's errors are kept: a few seconds' work.
RANGE_WORK = 100_000_000
NAMED_LEVEL_SHARE = 0.9  # Of the rows. Below it, too many would count as of another level.
ROUND_DIGITS = 3  # A number as short as a cap of 120 was typed, even if somebody has that value.
MOST_HELD_TEXT = 4000  # Characters in a shared function: room for its names and its docstring.
PILOT_ROWS = 100_000  # Their quantiles, which give the knots and the bins, are within 0.2 points.
PILOT_SHARDS = 8  # At most; small shards have noisier scores than the pilot, and so wider bins.
# The units that an average block or stratum must have in each shard, to be spread over all of them.
SPREAD_UNITS = {"blocks": 200, "strata": 5}
FEWEST_SPREAD_UNITS = 4  # The same, where it cannot stay whole: two in each arm.
SPREAD_ROWS = 10  # In each shard, for a single large one to be spread.
FEWEST_SHARD_ROWS = 10
SHARD_SHARE_OF_LIMIT = 0.75  # The rest is for the finished shards' sums, and for fragments.
SHARD_BYTES = 48e6  # That a shard may take under any limit.
PILOT_BYTES = 128e6  # That the pilot may take under any limit; less than the imports do.
NEWTON_STEP_ERROR = 0.05  # In standard errors, that one step from the pilot's curve may leave.
MOST_SHARD_PASSES = 5
SHARD_REPEATS = 3  # The most that study= takes.
SHARD_SHARE_OF_MEMORY = 0.1  # Advised, of a worker thread's. At a quarter, 2 GB workers paused.
# A shard's rows, over the number of shards. With a fitted propensity and a wrong outcome model, the
# slope's bias was 0.5 standard errors at 62 (benchmarks.shards), and 2.4 at 2.5.
SHARD_ROWS_PER_SHARD = 25
SHARD_ROWS_PER_COLUMN = (
    20  # At 12, the dummies of a factor without signal doubled the slope's error.
)
# In standard errors, the move of a slope from which whole blocks are spread, or else warned of.
SWAY_TO_SPREAD, SWAY_TO_WARN = 0.5, 1.0

# --- Targeting ---
TIED_PAIR_SHARE = 0.02  # The chance that two rows of a fold tie, from which ties are heavy.
# Ties come from the fold models if all tied pairs are under this multiple of those within folds.
TIES_ACROSS_FOLDS = 1.5
ALWAYS_SHOWN_SHARES = (0.25, 0.75)  # The grid spans these, however few rows lie beyond.
TARGETING_SIMULATIONS = 10_000  # These put a band's critical value within about 1%.
SPENT_BUDGET_SHARE = 0.98  # A rule that spends less may be blocked by ties.

# --- Principal strata, compliers and sensitivity ---
MONOTONICITY_LEVEL = 0.01  # One-sided, and low because the checks run unasked.
MONOTONICITY_UNITS = 20  # With fewer predicted defiers, there is no test.
# AvgETE divides by the stratum's share, which must be so many standard errors from zero.
STRATUM_SHARE_ERRORS = 3
WEAK_FIRST_STAGE_F = 10.0  # The rule of thumb of Staiger and Stock (1997).
WEIGHTING_GAIN = 0.25  # The cut in the LATE's error at which its summary offers the weighted one.
# The weights' mean square without the covariates, over that with them. Above 1 it shows a misfit.
BENCHMARK_MISFIT = 1.25

# --- Planning ---
# The edges of what benchmarks.planning checks. Beyond them a plan is refused.
PLANNED_PER_COEFFICIENT = 3  # People in the smaller arm. An event counts for two.
PLANNED_CLUSTERS, PLANNED_PEOPLE = 10, 30  # In each arm.
PLANNED_C_STATISTIC = 0.9
# With more of the people beyond the risk difference's peak, a plan warns. It is 6% in the colon
# trial, whose plan misses, and 1% in the three other trials.
PLANNED_BEYOND_PEAK = 0.04
PILOT_UNITS = 30  # A variance with fewer degrees of freedom has an error of over a quarter.

# --- The smoother ---
# The expansion needs a kernel that is smooth on the scale of the score's noise.
BANDWIDTH_OVER_NOISE = 1.5
# In bandwidths. In simulations, the terms that the expansion leaves out are negligible up to here,
# and a fifth of the variance at two thirds.
TRUSTED_NOISE = 0.5
NARROWEST_KERNEL = 0.01  # In SDs of the score. The expansion's own steps must be small beside it.
NARROWEST_PLUG_IN = 0.02  # In SDs, the least that the plug-in rule chooses.
WIDEST_PLUG_IN = 1.0  # And the most.
WIDEST_KERNEL = 4.0  # In SDs. Beyond it, the smoother is just the straight line.
WIDENING_STEP = 1.2  # The factor by which an unstable kernel grows.
WIDENING_TAPER = 1.0  # How fast a widened kernel narrows again, per unit of the score.
KERNEL_FEWEST_ROWS = 5  # Within two bandwidths of a point.
# Of the local Gram matrix, that must survive the correction. Near a pole, little of it does in one
# direction.
LOCAL_GRAM_SHARE = 0.2
# The local mean weight and variance of the score are divisors, so each must be two standard errors
# from zero. Without the second, real trials had spikes of 8 times the error under "aipw".
LOCAL_DIVISOR_ERROR = 0.5
LOCAL_LEAST_SPREAD = 0.01  # Of the scores under a kernel, in bandwidths.
# A warning comes from this ratio of the largest standard error to that under "aipw". In
# benchmarks.smoother, fits without a warning stay below 4.
SMOOTHER_INFLATION = 5
# With more, and no kernel widened, no pole is near, so that check is skipped.
SMOOTHER_CHECK_ROWS = 100_000
