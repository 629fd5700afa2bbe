"""The statistical tuning numbers: thresholds, margins, sizes, budgets and rates, each with its reason.

They decide results and warnings. Sizes of chunks and caches, guards against rounding, and the step control of the
simulator stay beside their code. This table is not public: its names and values may change in any release.
"""


class verdicts:
    """When any fit or answer counts as poor."""

    POOR_ERROR = 0.4  # the relative error above which an operator or an exit solution warns
    CLEARLY = 3  # standard errors by which one model must trail another for a warning; chance seldom gives so many
    NOTABLE = 0.02  # share of a linear regression's r2, that an operator may lack without a warning
    FAINT = 0.25  # an r2 below this counts as this one there, since hardly anything can be forecast
    ASSESSED = 2**17, 1000  # numbers in the held-out starts behind r2, and the fewest starts; many sites say more
    FORGOTTEN = 0.1  # spread of the true means over that of the ends, below which the start hardly matters


class rows:
    """What is read off a table of samples."""

    BATCHES = 40  # enough for a steady standard error, and few enough that each outlasts the dependence
    WIDE = 50  # columns from which a table with far fewer rows was more likely meant the other way round
    SCATTERED = 0.3  # length of a mean of unit vectors, under which angles count as spread all round the circle
    WORK = 1e11  # multiplications in the product of all features with each other, which sets how many rows are used
    MIN_ROWS, MAX_ROWS = 2000, 30_000  # from which a tree is chosen: enough to see dependence, and no more than pays
    MAX_CLUSTERED = 512  # columns; comparing two trees costs up to their fourth power


class marginals:
    """One column's smoothed distribution function."""

    ATOM, LONE_ATOM = 0.2, 0.01  # shares of the mass that make a peak; the second if its neighbours are far lighter
    BESIDE = 5  # values on each side of a gap, against whose spread it is measured
    MOST_GAPS = 64  # with more, the clusters between them are near copies of single values
    TAIL_POWER = 4  # the survival function falls as this power past the data, which keeps variances finite
    TAIL_SCALE = 0.5  # at most, in distances of the last value from the median: an outlier then keeps its own variance
    FEW_ROWS = 40  # below about this many, the range of the data says little about the tails, which may be longer
    MOST_REACH = 1e3  # in ranges of the data; any further, and pieces of the least mass would add to the variance
    # times its neighbours' repeats that a lighter peak needs, which rounding alone does not bring about
    STANDS_OUT = 10
    FEWEST_REPEATS = 5  # of a peak; fewer may be chance
    PEAK_WIDTH = 0.02  # of the gap to the nearest value, on each side, so that a peak never touches its neighbours
    PEAK_SIDE = 0.1  # rows' worth of mass at each side of a peak, which keeps the levels rising
    SHORT_SAMPLE = 400  # rows, under which the tails reach further, since the extremes have not been seen
    PIECES_PER_ROOT = 1.6  # times the cube root of the rows, as for a histogram
    PIECES = 2, 64  # the fewest and the most
    PIECE_ROWS = 4  # in the outermost piece, at least; the slope of fewer is noise
    TAIL_STEP, TAIL_PIECES = 0.4, 24  # a tail's pieces grow by this much in the log, to follow its power; and the most
    TAIL_STRETCH = 1.25  # of the normal scores of the knots of `level_splines`


class repeats:
    """Values and rows that repeat, and rows that depend on each other."""

    MOST_ATOMS = 32  # in a column; each is one more basis function
    NEIGHBOURS = 8  # values on each side
    # least share of an atom: in many different rows, and in one row, where a chain may have stuck
    LIGHTEST = 5e-3, 1e-2
    UNLIKELY = 0.1  # chance of an independent twin, under which equal rows are copies of one
    STILL_GROWING = 1.06  # of the root distance between rows when the lag doubles; a correlation of 0.25 gives this
    ONE_WAY = 0.9  # a column with this share of its steps in one direction was sorted
    MOST_COLUMNS = 32  # that are searched for serial dependence
    MOST_WALKERS, WALKER_SPAN = 1024, 2**17  # the longest turn of interleaved chains that is sought, in so many rows
    TAKES_TURNS = 0.25  # correlation by which rows a turn apart must exceed neighbouring rows
    BEYOND_CHANCE = 4  # standard errors, which the largest of a thousand correlations seldom passes
    FEWEST_RUNS = 40  # in the whole table, so that the held-out fifth visits all parts of it


class density:
    """The contest of `fit_density`."""

    PILOT = 4096, 60_000, 2**22  # the fewest and the most rows on which choices are made, and the most values
    FEWEST = 40  # rows below which none can be spared for judging
    UNJUDGED_RANK = 3  # all that so few rows can support
    HEAT = 2000  # rows of a first sketch, which shows whether one of all the training rows could win
    CLEARLY = 0.25, 0.05  # a loss in nats that matters: the first, and the second for each variable
    FOR_ANGLES = 10  # standard errors by which a signed series of angles must beat a non-negative one
    HERMITE_REACH = 7  # standard deviations, where the sampler's grid ends
    WIDE = 4  # columns for each row, from which the axes look swapped
    HELD_OUT = 5, 3000  # one row in so many, and at most so many
    RUN = 6  # lags in a held-out run, of which one is dropped at each end
    LAGS_FOR_DETAIL = 0.5  # a density's details decorrelate about twice as fast as the values do
    RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # steps of about a half; noise seldom lets a sketch support more
    LARGEST_CORE = 2**21  # entries, past which a core costs more than the rest of the fit
    LENIENT_FLOOR = 1e-2  # for comparing ranks, so that a few points in negative regions do not decide
    PATIENCE = 2  # ranks in a row that may score worse before the search ends
    SPLINES_BESIDE_ATOMS, MOST_SPLINES = 1.3, 32  # times the cube root of the rows, as for a histogram; and at most


class density_bases:
    """The bases that `fit_density` chooses."""

    ROWS_PER_VALUE = 10  # with fewer, a column of few values may be a small sample of many
    RARE = 30, 0.05  # rows and share under which a column's last values thin out, so that new data will pass them
    SIGN_FROM = 20  # rows from which it is no accident that none is negative
    SPLINES = 4, 20  # the fewest and the most; between them, they grow as the fourth root of the rows
    SPLINES_PER_ROOT = 1.2  # a sketch has noise in every coefficient, and the map already holds the marginal
    LEAST_MASS = 2e-3  # of an atom in the measure, so that a latent tree's cells see it; the fit restores its own
    UNSEEN = 0.1  # rows' worth of mass between and beyond the values of a column that may have more


class latent_density:
    """Latent trees for densities."""

    FIRST_STATES = 3  # which double from there
    MOST_STATES = 64  # by default; a core has the cube of this many entries
    ALL_CORES = 60_000  # columns times squared states, by default: the work for each row
    WORTH_DOUBLING = 2e-3  # gain in log likelihood per variable
    SPLINES = 4, 32  # the fewest and the most under a map
    PRIOR = 0.25  # imagined rows in each state, spread evenly, which keep every probability positive
    NEIGHBOURS, FALL_OFF = 12, 0.7  # a node's first states cluster this many variables, weighted by distance
    BATCH = 512  # rows in a step: enough to fill the states, and few enough for many steps
    STEPS = 24, 100  # the fewest and the most at each size; between them, one for every hundred rows
    PASSES = 2  # over all the rows, at the end
    # a value is read to this many even steps of its measure, so that the bumps at it are one row of a table
    CELLS = 2048


class answers:
    """Questions put to functions and densities."""

    NEGLIGIBLE = 1e-4  # mass that may lie outside the domain of a function whose expectation is taken
    FAR = 1e-6  # the mass of the far tail on each side of a mapped marginal
    FAR_SHARE = 0.05  # of an expectation that may come from those tails without a warning
    TAIL_MASS = 1e-4  # about what lies past the last of several thousand samples
    THIN_TAIL = 0.01  # that mass is a tail, and not just the end of a box, if it takes this share of the width between
    MIXTURE_DEGREE = 64  # the most that a mixture gets
    POPULATION = 48  # points whose surroundings each subtree is set against; a pass costs its cube
    GRID_DENSITY = 12  # points for each basis function, which finds the depth of the narrowest dip to about 1%
    MOST_PASSES = 8  # of one search; the second or third usually finds nothing new
    MOST_STEPS = 300  # of L-BFGS-B


class sketches:
    """The functions on each side of an edge."""

    # more functions add more noise than detail; so few variables can afford them
    MOST_FUNCTIONS, FEW_VARIABLES = 160, 16
    FEWEST_FUNCTIONS = 48  # fewer would not see past the nearest neighbours
    PER_DEGREE = 8  # functions for each degree, which leaves room for products
    FULL_SIDE, FULL_FACING = 8, 4  # variables on a side, and facing it, under which the rank is low and fewer will do
    SHARP = 6  # one function in so many is a rough one of the nearest neighbour, which carries sharp dependence
    # functions of a discrete variable; they have no order of smoothness, so degree does not bound them
    MOST_CATEGORIES = 65
    # standard errors of negative correlation, from which a variable is flipped so as not to cancel in averages
    OPPOSED = 3
    MEMORY = 0.7  # weight of each earlier variable in that correlation, so that near neighbours decide
    DEGREE_COST = 0.85  # power of the degree in a function's cost; under 1, so that a degree goes before a product
    AVERAGE_COST = 2.8  # of a cluster's average of a higher degree, which says less than a product of two averages
    DISTANCE_COST = 0.04  # share added for each cluster from the cut, so that near ones go first
    CLUSTER_COST = 0.45  # for each further cluster in a product, since dependence is mostly local
    PILOT = 2048  # rows from which the built-in sketches read scales and correlations
    NOTABLE_SHARE = 0.01  # of the samples outside the domain, from which a fit warns
    FAR = 4.0  # a cluster this many times further from the cut than another is wide may give way to that one's halves
    MAX_FACTORS = 4  # in a product; longer ones are mostly noise


class cross:
    """The search of `interpolate`."""

    SMALL_GRID = 5000  # points; taking them all costs about as much as adapting, and cannot miss any
    LEAST_CHECKS = 10  # points in each of the two random samples
    MARGIN = 2  # the estimate of the error must be this far under rtol, since it is itself uncertain
    FIRST_AIM = 1e-3  # the error that the first pass goes for, unless rtol is larger
    TIGHTENING = 0.01, 0.6  # the range of the factor on the tolerance from one pass to the next
    PROGRESS = 0.7  # a pass whose error is not under this share of the best so far is idle
    NEAR_FLOOR = 1.3, 2.5, 5.0  # after 0, 1 and more idle passes: an error this near the basis's own is put down to it
    GROWTHS = 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64  # shares of a full step, of which the first that fits is taken
    FIRST_SIZE = 4  # nodes of a first grid, which grows where the function needs it
    LARGEST_SIZE = 257  # a function that needs more has a kink or noise, and no degree would do
    BASIS_CHECKS = 32  # points on each variable's fibres at which its basis is tried
    SPARE_COLUMNS, SPARE_SHARE = 3, 0.25  # columns beyond the rank, without which a table only fits itself
    ROUNDING_SHARE = 0.1  # of rtol, for the last rounding; errors add in squares, so it costs next to nothing


class regression:
    """The contest of `fit_function`."""

    FEWEST_ROWS = 5  # so that one can be held out
    SAMPLE_VALUES, SAMPLE_ROWS = 12_000_000, (2_000, 100_000)  # of basis functions in memory, and bounds on their rows
    MARGIN = 0.5  # standard errors by which a candidate must win, or by which a significant extension of one may lose
    FAR_FROM_ZERO = 10  # spreads, from which the mean is set aside; nearer, it may be part of a product of low rank
    ATTEMPTS = 3  # random starts, where an expansion explains little that a tree could build on
    LITTLE_EXPLAINED = 0.3, 0.97  # the loss from which more than one is tried: with few rows, and with many
    MANY_ROWS = 20_000  # with these an expansion finds even weak structure, so that a high loss is likely to be noise
    RUGGED = 0.7  # a random start that leaves this share of the loss shows that luck matters: twice as many are tried
    LUCK = 1.0, 2.0  # the margin for a random start, which has several tries: if little is left, and if much is
    BETTER_START = 0.95  # share of the loss under which a later set of bases is preferred for the tree
    MOST_CATEGORIES = 2000  # each is a basis function, held for every row
    RUNS, ONE_IN = 200, 5  # the rows are cut into this many runs, and one run in every few is held out
    ALL_FUNCTIONS, SIZES = 160, (12, 48)  # offered to all variables together, and the bounds on one variable's share
    ROWS_PER_FUNCTION = 3  # of one variable, at least; with fewer, its functions would pass through the rows


class columns:
    """The bases that `fit_function` chooses."""

    REACH = 0.25  # share of the range over which a function follows its tangent past an end, at most
    FAR = 3.0  # ranges past an end, from which a prediction is warned of
    DEGREE = 3  # of the splines, the least with a smooth slope
    UNIFORM = 1.8  # Kolmogorov's statistic, which a uniform column passes but for one time in 300
    SKEWED = 0.08  # misfit to normal scores from which a column is mapped; a uniform column has 0.04
    EVEN_SHARE = 0.3  # of the knots' density that is even, so that thin tails get knots too
    SPARE_CODES = 12  # whole-number labels are their own codes if that leaves no more than this many unused


class regression_trees:
    """The trees that `fit_function` trains."""

    EXPANSION_WORK, TREE_WORK = 5e10, 1e11  # multiplications that one candidate may spend: a few seconds
    MOST_RANK = 32  # past this, an inner core has far more entries than one solve takes
    SWEEPS, PATIENCE = 60, 3  # at most, and in a row without progress
    # share by which a sweep must lower the held-out loss; less for many rows, where less is significant
    PROGRESS = 0.02
    NEWTON_GAIN = 0.5  # share of the training loss under which a Newton step is closing in on an exact fit
    LAST_SWEEPS = 3  # on training and held-out rows together; more change little
    SPARE_DEGREES = 2  # that a stream may add to what its subsample chose; two, as even functions skip every other
    DECAY = 0.7  # from one degree to the next in a random start, so that it is smooth
    FIRST_DEGREES, FIRST_RANKS = (2, float("inf")), 3  # random starts take turns: a low degree is the easier search
    FIRST_NOISE = 0.1  # assumed at a random start; all of the variance would shrink it to nothing
    HEAT = 8000  # rows on which a random start must first show promise, if there are twice as many
    PROMISE = 0.9  # share of the variance explained by the leader that it must explain there
    CLEARLY_LOWER = 0.97  # share of an edge's cost under which another split replaces it
    PASSES = 8  # of the search for better splits, at most, which bounds its work


class expansion:
    """Sparse sums of products, for one target."""

    ENTRY = 4.0  # the squared z-score that admits a term whose simpler neighbours are all present
    EXIT = 2.5  # and that under which a term leaves; lower, so that none goes in and out for ever
    SURPRISE = 2.0  # added for a set of variables that no term has yet, besides the odds against that set
    HEAD_START = 8.0  # of the next degrees of present terms, in the race for the shortlist
    PARENTS, SHORTLIST = 192, 256  # terms that are extended, and products that are looked at exactly, in one round
    RUNS = 256  # of consecutive rows, whose sums are taken as independent
    ROUNDS = 40  # at most; each may double the terms, so the work or the gain runs out first
    SETTLED = 2e-3  # share of the squared error, under which a round's gain is not worth another
    MOST_TERMS, MOST_VALUES = 1200, 2**25  # bound the cubic algebra, and the memory of the terms' values


class alternating:
    """Alternating least squares."""

    NEXT_DEGREE = 0.1  # the least prior energy of a function, as a share of that of the one before it
    NEGLIGIBLE = 0.03  # an entry whose prior variance is under this share of its sampling variance stays zero
    WORTH_A_RANK = 1.5  # times the energy that noise would give the parameters of one direction
    NEW_DIRECTIONS = 2  # for an edge in one sweep
    MOST_UNKNOWNS, SOLVE_WORK = 600, 3e9  # in one solve; or more, if the rows are so few that it takes no more work
    WIDEST = 1024  # products on one side of an edge that may grow; each is held for every row
    POWER = 0.5  # of an index's energy, in the prior; a whole power would starve entries that are weak on two axes
    WORTH_A_DEGREE = 3.0  # times the gain that noise would give; at Akaike's 2, a useless degree stays too often


class newton:
    """Gauss-Newton steps on all cores at once."""

    MOST_PARAMETERS = 1500  # bounds the cubic algebra
    PASSES = 5  # over a stream, at most; the second usually settles
    # share of the error that noise leaves in the parameters, under which a step's gain is not worth a pass
    SETTLED = 0.05
    CURVATURE_WORK = 4e10  # multiplications, which bound the rows that the curvature is taken from


class descent:
    """Stochastic gradient descent."""

    WARM_UP = 20  # steps over which the rate rises, while Adam's moments are still rough
    # The copies side by side double when the shards grow by this factor. More copies mean fewer steps in a row: on the
    # paper's chain with 600,000 paths, eight leave a third more error than two.
    SHARDS_PER_DOUBLING = 10
    RISEN = 0.15  # share of the whole gain that must be lost again, for training to stop as overfitting
    SETTLED = 0.01  # share of the whole gain, under which the gain of the last look counts as none


class products:
    """Sparse sums of products, for the many targets of a map."""

    FACTORS = 4  # in a term
    NEIGHBOURS = 10  # features whose atoms are screened for one target
    PARENTS = 16  # leading terms that are multiplied by those atoms
    NEW_TERMS = 32  # for one target in one round
    MOST_TERMS = 160  # for one target, which bounds the cubic algebra


class perceptrons:
    """Perceptrons. A design holds the arguments of a `Design`: width, budget, batch and rate."""

    REFERENCE = 50_000  # pairs; widths grow as the fourth root of the data, and the work as the square root
    NARROW = 16, 1_500_000, 192, 2e-2  # finds a few hidden directions in noise that a wide one only fits
    WIDE = 64, 1_500_000, 256, 6e-3  # for sharp or many features
    TIED = 16, 5_000_000, 2048, 1e-2  # a convolution; the width is for each root of a channel
    DISTANT = 8, 20_000_000, 3072, 8e-3  # one that reaches far through averages; it needs many steps, not width
    DISTANT_SITES = 128  # with fewer, its budget shrinks in proportion
    SITEWISE = 8, 1_250_000, 2048, 1e-2, 2  # the same few numbers at every site, with no neighbours and two layers
    MARGIN = 0.2  # of the range of the inputs that were seen; beyond it a perceptron's inputs are held
    PATIENCE = 0.4  # share of the budget, after which a perceptron that has gained nothing is abandoned
    SHARED = 32, 600_000, 256, 1e-2  # the perceptron of the shared states
    SHARED_SITES = 12  # past which its budget shrinks, since a few states then explain ever less
    # the scale of the first bent layer, and of all offsets: a start that is nearly linear learns slowly
    BEND = (2.0, 0.5)
    IMAGES = 32  # symmetries that the perceptrons train under


class trajectories:
    """Reading runs and their times."""

    CORNER = 256  # runs and frames from which the axes are judged
    CLEARLY = 4  # standard errors by which runs must be closer to each other than frames are
    JITTER = 0.2  # share by which a step may miss the usual one: more than months or rounding do, less than a gap
    UNEVEN = 0.1  # share of steps that are no multiple of the usual one, above which the times count as uneven
    FEW_STEPS = 10  # that show nothing about a trajectory's own rhythm
    ROWS_FOR_UNITS = 2048  # enough to show whether angles are in degrees


class paths:
    """The paths that `learn_operator` simulates."""

    REPLICATE_STARTS = 256  # from which further paths measure the error
    REPLICATE_SHARE = 0.1  # the number of those paths, over the number that are fitted
    REPLICATE_VALUES = 2**22  # numbers in those paths, at most, which bounds their memory
    FEWEST_PAIRS = 4  # from each of those starts, to tell their noise
    MIRROR_FROM = 1000  # paths; with fewer, distinct starts are worth more
    GROWTH = (2, 6)  # the least and the most by which the paths are multiplied on the way to a tolerance
    MOST_GROWTH = 64  # over all such steps, so that a tolerance out of reach ends the search
    STALLED = 0.95  # share of the error that remains after such a step, from which on more paths are not tried
    OPPOSED = -0.3  # correlation between the ends of mirrored paths, below which mirroring is worth half the starts


class pairs:
    """How pairs are divided between choosing, fitting and judging."""

    PILOT_VALUES = 2**21  # numbers in the subsample from which trees, maps and symmetries are judged
    HELD_OUT_VALUES = 2**22  # numbers in the held-out pairs, which the operator keeps and saves
    HELD_OUT_ROOTS = 20  # at most this many times the root of the number of pairs are held out, and at most a tenth
    BLURRED = 0.5  # correlation of a sketch's last modes, above which the modes that were cut must matter
    FEWEST = 10  # pairs below which nothing is fitted
    LINEAR_FROM = 50  # pairs below which none are held out for the models with a map
    FEW = 500  # and for the trees, which then warn


class operator_bases:
    """The bases of starts and ends."""

    END_MARGIN = 0.02  # of the range of the end points, on each side
    START_MARGIN = 0.1  # likewise for start points with tails, so that new ones seldom fall outside
    FAR_MARGIN = 0.5  # likewise for a model that can extrapolate
    SURELY_UNIFORM = 1000  # starts, with fewer of which a box round them is no sign that new ones stay inside
    LONG_TAILS = 11.5  # range over standard deviation, which a million normal samples do not reach
    LOST_ENDS = 1e-3  # share of the end points that a given basis may leave out
    SHARED_WIDTH = 0.7  # sites whose ranges all fill this much of their union share one basis


class lattices:
    """Finding lattices and testing symmetries."""

    FEWEST_SITES = 4  # along an axis
    MOST_CHANNELS = 4  # variables at one site; more would make a lattice of almost any table
    REPEATING = 0.5  # share of the dependence that must be the same at all sites
    COVER = 3  # times the reach, up to which smoothings are offered: a chain of causes reaches further than its links
    LOCAL_LEVELS = 4  # of averaging, below which stencils reach far enough
    ALIKE = 1.5  # dependence between neighbours over that between any two sites, under which there are no neighbours
    WRAPS = 0.3  # of the dependence between neighbours, that must hold across the boundary of a periodic lattice
    BATCHES = 32  # runs of rows whose means are compared, so that correlation along a trajectory does not mislead
    FALSE_ALARM = 1e-5  # chance that a true symmetry is doubted


class selection:
    """The contest between models of an operator."""

    TREES_FROM = 5000  # pairs; with fewer, the many parameters of a latent tree only fit the noise
    NEAR = 3.0  # standard errors by which a first sketch may trail, for others to be worth their passes
    SHAPES_FROM = 1250  # pairs; fewer cannot show the shape of the noise, which is then taken to be Gaussian
    PROVEN = -2.0  # standard errors by which a model may trail, if it has won on a finer loss
    SKETCH_MARGIN = 2.0  # standard errors by which a signed sketch must win, since it can be undefined in places
    CLEARLY_BEHIND = 4  # standard errors by which a latent kernel that was asked for must trail a sketch, to warn
    SHAPED = 0.01  # gain in log likelihood for each site that a Gaussian leaves, from which on a tree may do better
    JUMPS_MARGIN = -1.5  # standard errors by which it may trail: the contest hardly sees the rare moves that it counts
    FOR_TIMESCALES = 0.05  # share of the leader's gain over ignoring the start, that is given up for right timescales


class judge:
    """The loss of that contest."""

    # Frequencies are in units of one over the standard deviation. The slowest wave stands for the mean and counts most.
    LONE = 0.5, 1.25, 2.5, 5
    LONE_WEIGHTS = 2.5, 0.3, 0.08, 0.02  # of those waves; fast ones are mostly noise
    WAVES = 2  # across sites, for each pair
    WAVE_WEIGHT = 0.25  # of the waves across sites, so that dependence counts, but less than the mean
    MOST_VALUES, FEWEST_ROWS = 150_000, 600  # with many sites each pair says more, and costs more to judge
    FLAGGED = 4.0  # the greatest squared error of a wave, which is also the loss where the model has no answer


class operator_sketches:
    """Sketches of the joint density of start and end."""

    MANY = 32  # sites, past which the fixed recipe is the plainer one. A contest tries both at any number.
    PLAIN = (48, 12)  # the size and the degree of a sketch that cannot win
    PLAIN_SITES = 400  # past which that size falls, since the moments of all edges are held at once
    IMAGES = 4  # most symmetric images of the data in one sketch
    SIZES = (2, 256), (8, 160), (MANY, 96)  # up to so many sites, so many functions: more sites mean more noise
    LEAST_SIZE = 48  # with more sites than that
    PAIRS_FOR_EACH, FEWEST_FUNCTIONS = 50, 32  # each function raises the noise level, which few pairs cannot afford
    THRESHOLD = 2.0  # standard errors under which a moment is dropped, as in the paper
    SPARSE_THRESHOLD = 3.0  # with many sites most moments are zero, and this does a little better
    USUAL_RANK = 16  # a core's noise and cost grow as its cube
    SMALL, SMALL_RANK = 16, 24  # so few sites can afford this rank
    SIGNIFICANT = 5  # standard errors at which a moment keeps its degree; the largest of many by chance stays under it
    LEAST_DEGREE = 4  # that is kept whatever the moments say, so that two peaks can be told apart
    UNRESOLVED = 0.1  # correlation of a leaf's last modes, from which a sharper sketch is tried
    OTHER_THRESHOLDS = 1.5, 0.6, 0.0  # factors on the threshold that are tried, since they need no new pass
    OTHER_NOISE = 1.4  # likewise on the level at which ranks are cut


class centre:
    """The map from a start to the centre of its ends."""

    UNSHRUNK = 0.9  # a linear map is not shrunk by a factor above this: that gains little, and shortens slow modes
    CLEAR = 2.0  # standard errors by which a stage must gain
    TRAINED = 1.0  # and a perceptron, whose training has already been stopped on held-out starts
    SLOWED = 0.005  # share of the loss, after a round that gains less of which the products stop growing
    WORTH = (2e-5, 30_000)  # the least gain in the loss that pays for a stage, and the starts from which on it falls
    # times that least gain, which a round of products must be able to reach for perceptrons to be tried
    WIDTH_EFFORT = 0.4  # share of the training that a width gets, since an error there matters less
    PROMISING = 1.5
    SITES_PER_PASS = 32  # of a lattice; with more, terms that are not tied are fitted to a share of the starts
    # Sites from which terms that are not tied are tried after a convolution only if they gained half as much before it;
    # and past which they are tried only if it fails. Their search costs the square of the sites.
    LARGE, VAST = 100, 256
    ROUNDS = 6  # of sparse products
    PROJECTIONS = 3  # leading directions of the linear map, which are offered to the products
    TRAINS_FROM = 1000  # starts times sites, below which a perceptron only fits noise
    LARGEST_RATIO = 100.0  # of a squared residual to its mean, so that one outlier cannot throw a step
    RICH = 0.1  # share of the loss that a narrow perceptron must remove, for a wide one to be tried
    MANY_TARGETS = 16  # or the number of targets that a narrow one cannot serve
    NOISE = 4  # standard errors, under which a correlation counts as none
    SHORT = 0.25  # ends are measured from their starts if that leaves less than this share of their spread


class flow:
    """The flow of the drift, as the first stage of that map."""

    STARTS = 96  # on which the flow is tried
    USEFUL = (0.6, 0.85)  # share of the variance of the true means that a short and a long flow must explain on its own
    MANY_STEPS = 400  # from which on a flow counts as long
    CLOSE = 0.002  # of the spread of the ends: how near a flow in longer steps must come to that in the paths' steps
    VISITS = (1024, 12)  # paths, and times along each, at which a drift that cannot be traced is fitted
    MOST_FITTED = 256  # variables of such a drift, since the search for its terms costs their square
    ROUNDS = 8  # of that fit


class noise:
    """The noise around the centre."""

    SITES_PER_PASS = 48  # with more, the noise is learned from a share of the starts
    THRESHOLDS = (float("inf"), 3.0, 1.5, 0.0)  # standard errors by which small correlations are shrunk
    WIDEST_CHORD = 1.96  # mean of 2 - 2 cos, from which on an angle's noise counts as uniform
    SITE_STATES, SHARED_STATES = 3, 10  # enough for a skewed or split site, and for the wells of a few slow modes
    NOTABLE = 0.004  # gain in log likelihood for each site, that pays for another shape
    SPLIT = 2.7  # kurtosis; a Gaussian has 3, and uneven widths only raise it
    MODES = 4  # leading directions of the noise, whose shape is tested


class smooth:
    """Further paths from nearly level starts on a lattice, for a convolution that reaches far."""

    SHARE = 0.1  # of the rows that it trains on; more would cost accuracy on the uniform starts
    VALUES = 2**19  # numbers in those starts at most, since all sites learn from each


class copula:
    """The Gaussian copula."""

    PILOT_VALUES = 2**22  # numbers from which the rising functions are fitted, which bounds the memory
    CENTRES = 32  # quantiles that stand for all centres of a site
    ROUNDS = 8  # of fitting the function to the centres and back; each leaves the share r2 of the error
    WIDTHS = 2**-1.5, 2**0.5, 9  # the least, the greatest and the number that are tabulated
    LEAST_VARIANCE = 0.05  # of a site's average, since the parabola that is fitted to it may dip under zero
    TAIL = 2.0  # widths that are left between the furthest centre and the last node
    ORDERS = 40  # of the Hermite series that relates the field's correlation to that of the ends


class jumps:
    """Jumps between a few states."""

    MOST_VARIABLES = 64  # with more, what a few states forget always outweighs what they keep
    PAIRS = 2**16  # that are fitted
    FAINT = 1e-6  # variance of a combination of features of size 1, under which it is only rounding or a few rows
    DIRECTIONS = 16  # that are kept; a few dozen cells cannot resolve more
    SLOW = 0.5  # correlation from start to end, from which a direction is slow; without one this candidate stays out
    TIMED, DRAWS = 4, 2**15  # the slowest modes whose rates are compared with the data's, and the draws for that
    MISTIMED = 1.3  # the factor by which a rival's rate must be off; those draws alone seldom give so much
    STATES, CELLS, PAIRS_FOR_EACH = 48, 64, 400  # the most of ends and of starts, and the pairs that pay for one
    PARTITIONS = 4  # of the starts; on a peptide, further ones hardly make the modes slower
    PLACED, ROUNDS = 2**14, 5  # points among which cells are placed, and Lloyd's rounds; more only starve rare states
    BLUR = 1.3  # the width of a cell's edge, in radii
    BALANCED = 6, 3.0  # the slowest directions that are searched for a flux, and the standard errors that show one
    ESCAPES = 0.1  # exits granted to every cell, so that chance makes no trap
    PRIOR = 4.0  # points of the states' average spread that each state is given, so that none collapses


class latent:
    """Latent trees for operators."""

    PILOT_VALUES = 2**21  # numbers from which the knots, the blocks and the first tables are read
    USUAL_PAIRS = 50_000  # for which the sizes below hold
    GROWTH = 0.15  # power of the number of pairs with which states and splines grow
    SPLINES = 12, 20  # for an x, whose effect is smooth, and for a y
    LEAF_STATES = 2, 4  # of an x and of a y
    MOST_STATES = 16  # of a node: its table grows with their cube
    WIDENING = 0.4  # power of the sites below a node with which its states grow: there are fewer large nodes
    SMALL_MODEL = 240, 12  # few sites afford more: a node has at least the first over their number, up to the second
    EPOCHS = 4  # for the usual number of pairs; more gain little
    HASTE = 0.4  # power of the pairs with which epochs fall, so that the work of ever larger models stays about linear
    MOST_EPOCHS = 12  # beyond which a tree learns the noise
    BATCH = 64  # one tile of the compiled sweep: many small steps do better than few large ones
    LOOKS = 3  # at the held-out pairs, each of which costs about a tenth of the training
    RATE = 0.2  # first step in the logs of the tables; the result is much the same from 0.1 to 0.3
    OWN_RATES = 0.15, 0.7  # of a node's own part against the part that it shares: on a lattice, and elsewhere
    SHORTFALL = 0.1  # share of the rival's gain that may be lacking when half the budget is spent
    CROWDING = 0.2  # power of the ends' density with which their knots crowd: the best for quadratic splines' bias
    PULLS = 2.0, 0.3, 0.1  # of a state on its child's: towards y, within an encoder, and where an encoder joins
    JITTER = 0.3  # in the logs of the first tables, which lets states part
    LARGEST_BLOCK = 8  # deeper encoders overstate the response to starts that are much smoother than the samples
    BLOCK_SHARE = 0.7  # of the x-y correlation that must survive averaging over blocks
    JOINT_WEIGHT = 0.15  # enough to learn how the y's depend on each other, without crowding out their marginals
    SMOOTH_MODES = 9  # in the log of an x's table; rougher ones are mostly noise
    SMOOTH_RATE = 0.03  # for those modes, whose errors add up over all the sites that share them


class survivors:
    """Operators with a rate or a region."""

    FEWEST = 30  # effective paths, below which nothing is fitted
    FEW = (1000, 0.1)  # the number, and the share of all paths, below both of which a fit warns
    HELD_OUT = (0.1, 20_000)  # the share of the paths, and the most, on which the survival is judged
    LEAST_DIVISOR = 0.01  # of the mean weight, so that an error in the survival cannot give one path all the weight
    CHECKS = 1024  # points at which the formula of a region is checked


class draws:
    """The check of an operator's draws."""

    TOLERANCE = 1.2  # a factor in the standard deviation; it takes about 1.4 to pass this with certainty
    CERTAIN = 4.0  # standard errors, enough for the worst of a thousand sites
    FEWEST = 40  # held-out pairs, below which a spread cannot be judged


class queries:
    """Questions put to an operator."""

    RTOL = 3e-3  # least tolerance of a sampled solution as a function; its own noise is seldom smaller
    NOTABLE_SHARE = 1e-3  # of an initial density that may be lost without a warning
    TRUSTED_MASS = 1.25  # the factor by which the contraction's mass may differ from 1
    NOTABLE_MASS = 1e-3  # of the ends outside a terminal condition's domain, from which that is warned of
    TAME_DEGREE = 4  # a terminal condition that grows no faster than this power may be continued past its domain
    SKETCH_RANK = 24  # of a density that is sketched from an operator's draws; their noise supports no more
    DEGREE = 40  # of a transition's marginals
    TAILS = 5.5  # widths on each side of a Gaussian that a transition's bases cover
    DRAWS = 2**15  # from which the dependence in a transition is sketched
    NUDGE = 0.25  # of a Gaussian's width: the step of the differences of a terminal condition that is sampled
    WAVE_DRAWS = 32  # that stand for a law whose waves have no closed form, when it is judged
    LIGHT = 1e-4  # the weight of a state whose Gaussian need not be covered
    NODES = 64  # the fewest of a quadrature over the factors, before mirroring
    QUADRATURE, PROBES = 0.005, 12  # of an answer's spread over so many starts: a quadrature that is further off grows
    LOOKUPS = 2**14  # nodes times sites, up to which it grows: about a third of a millisecond for each start
    OVERSHOOT = 0.25  # of the width of a function's range


class evolution:
    """Interpolation between the times of an evolution."""

    MAX_SPACING_ERROR = 0.1  # error of interpolating between recorded times, from which more times are advised
    TIME_PROBES = 200  # times at which the coefficients are tried, to find any dependence on time
    MAX_BLUR = 1.3  # factor by which fitted transitions may be too wide before an answer warns
    MAX_MISPLACED = 0.1  # error of mixing the two neighbouring times, from which a density warns
    SPACING_STARTS = 128  # on which the spacing is checked; a rough error is enough for a warning
    SPACING_PATHS = 32  # from each start, in each of two halves


class equilibrium:
    """The chains that find the stationary law."""

    PAIRS, VALUES = (2**16, 3 * 2**16), 2**21  # bounds on the final pairs, and on the numbers in their starts
    DRAWS_FOR_EACH, FEWEST = 4, 8192  # pairs for each that was fitted, so that their noise adds little; and the least
    PILOT = 4  # times fewer pairs serve each round before the last
    PILOT_WORTH = 4000  # pairs for which the basis of such a round is sized, so that it is cheap
    STEPS = 24  # of each walker in a round
    ROUNDS = 5  # each of which lets the walkers run twice as long as the one before
    COVER = 6, 3, 1e-3  # pairs from the data's own starts: one for every 6 others, over 3 steps, and with this weight
    BESIDE = 15.0  # weight of the starts that lie a step beside equilibrium, over that of the data's own
    TRACE = 1e-3  # of both weights is left under detailed balance, which only pairs at equilibrium obey
    EVEN = 0.2  # variance of the weights, below which the chains count as settled
    UNSETTLED = 0.5  # and above which, in the end, the weights cannot mend them
    REDRAWN = 0.1, 30.0  # bounds on a weight in one round, so that noise neither empties a well nor fills one
    RARE = 8, 40.0, 50  # modes that are looked at; the square of one that earns a start another end; the most ends
    WALL = 0.03  # density at the edge of the box, times the spread; a Gaussian has it 2.5 deviations out
    SKETCHED = 2**16  # draws from which the stationary density is sketched
    WEIGHED = 3  # slowest modes whose states' weights are checked
    # standard error of a mode's stationary mean, in its deviations, from which the weights are in doubt
    UNWEIGHED = 0.3
    CROSSINGS = 8  # in all the pairs, below which two states count as not joined
    LEAK = 0.02  # share of the steps outside the box that matters in any case
    UNDEFINED = 0.01  # share of steps that may end where the operator has no answer


class powers:
    """Powers of an operator."""

    PAIRS = 60_000  # as many as learn_operator simulates
    LONGEST = 32  # steps in a chain; a longer one takes them from a lower power


class slow_basis:
    """The functions in which slow modes are sought."""

    ROWS = 2**16  # pairs from which the slow coordinates are learned
    FUNCTIONS = 256  # the most of one kind; the cost grows as the square
    ROWS_FOR_EACH = 40  # independent pairs for each function, so that the modes do not fit the noise
    SHORT_STEP = 0.1, 0.02  # share of the variance renewed in a step, below which pairs count for less; and the least
    SPLINES, HARMONICS = 32, 8  # the most for one variable
    COORDINATES = 12  # slow modes of each kind that the later functions are built on
    PRODUCTS, DEGREE = 40, 4  # products of linear modes, which are the other modes of linear dynamics
    CELLS = 96  # of the partition
    CELL_ROWS = 8192  # points among which the cells are placed
    OVERLAP = 0.5  # the width of a cell's edge, in distances between neighbouring centres
    THIRD = 2  # slower modes count as this one does, so that the partition is not spent on one direction


class spectra:
    """Eigenvalues and their modes."""

    VAGUE = 0.5  # relative error of a timescale from which it is not resolved; four transitions give this much
    FADED = 0.135  # size of an eigenvalue, below which its timescale is under half a step
    ROTATING = 4, 0.05  # standard errors, and the least size, of an imaginary part that contradicts detailed balance
    FAINT = 0.01  # variance below which a function is not scaled up, since it may be large where no pair lies
    # a mode on this share of the pairs, which decays by this share of what its steps imply, is an edge
    EDGE = 0.02, 0.25
    FEWEST_ROWS = 12  # effective pairs that a mode must rest on; on fewer it is an accident of the sample
    SPARE = 24  # candidates beyond the modes that are wanted, to replace such accidents
    DAMPING = 1.0  # crossings in all the pairs; pieces that are joined more weakly keep the weights that they have


class kinetics:
    """Metastable sets and passage times."""

    CORE = 0.8  # membership from which a point lies in the core of its set, so that recrossings are no passages
    ROWS = 2**15  # among which the sets are found
    ROUNDS = 20  # in which each corner moves to the middle of its set
    FEWEST = 30  # draws at equilibrium that must fall in a region
    METASTABLE = 0.5  # size of the eigenvalue below which a mode's states do not outlast a step


class uncertainty:
    """Standard errors of long-time answers."""

    STARTS, DRAWS = 4096, 12  # on which the surprises of the operator's own draws are measured
    DRAWN_VALUES = 2**22  # numbers in those draws, at most, which bounds their memory
    # The share of the data that is taken to lie at equilibrium, since so few starts may miss a rare state: if they were
    # uniform, and if they were given.
    UNSEEN = 0.1, 0.4
    REACH_ROWS, BEYOND = 2**15, 2.0  # pairs that give a function's range, and how far past it a value is believed
    CHANCE = 2  # standard errors of misfit on held-out pairs that are put down to chance
    MIRRORED = 0.05  # least share of the variance that mirrored paths are taken to leave


class validation:
    """Implied timescales and the Chapman-Kolmogorov test."""

    VALUES, PAIRS = 2**24, 2**18  # the most numbers in the starts at one lag, and the most pairs
    FEWEST = 100  # pairs at one lag
    WALKERS = 2**15  # of a Chapman-Kolmogorov test
    BAND = 2  # standard errors on each side of a curve
    CLEARLY = 3.5, 0.02  # standard errors, and the least probability, by which a forecast must miss to fail


class exits:
    """Exit problems."""

    MOST_STEPS = 50_000  # to the default time limit; the scouts find within seconds that nothing leaves
    SCOUTS = 400  # enough for the quantiles of the paths' lives
    PILOT_SHARE = 0.1  # of the paths, for the first fit: a rough gradient already removes most of the noise
    PILOT_PATHS = 2000  # or a third of all; the gradient from fewer is too rough
    VISITS = (0.15, 0.3, 0.45, 0.6, 0.75, 0.9)  # the shares of the paths that have ended when later states are taken
    HEDGES = 16  # readings of the gradient in a path's mean life; each costs as much as dozens of steps
    CHECK_SHARE, CHECK_REPEATS = 0.1, 24  # further paths that judge the fit, and how many share a start to cancel noise
    FEWEST_CHECKS = 30  # starts, for a standard error that can be trusted
    FEWEST_EFFECTIVE = 30  # paths; with fewer, even the mean of the solution is uncertain by a fifth
    FADED = 1e-3  # a path that is discounted this much is followed no further: a guess at the rest is off by far less
    FIRST_LEG, LEG_GROWTH = 64, 1.3  # steps, and a factor: faded paths run on for a third too long at most
    DRAW_ENTRIES, MOST_DRAWS = 2**20, 200  # numbers in a draw from the box, and draws: a few seconds in all
    FEWEST_FOUND = 0.05  # of the starts that were wanted; if that many are found, each serves for several paths
