"""The default solver's constants. They set its speed alone: the duality gap decides when it stops.

Those of the compiled coordinate descent stand at the top of its kernels, in `_kernels/descent`.
"""

# Continuation, for a start at which slopes are between so many times their thresholds. Beyond the
# upper limit the penalty is lost in rounding. Each stage lowers alpha by about the ratio, and is
# solved to the relative gap.

FEWEST_CONTINUED = 50
MOST_CONTINUED = 1e14
CONTINUATION_RATIO = 10
CONTINUATION_TOL = 0.3
MOST_STEPS_IN_STAGE = 10

# The working set

# A step may bring in this many columns for each target, or this many times those that it has, or
# one for this many rows: whichever is most. By the last rule, more data of the same kind takes no
# more steps.
FEWEST_ENTERING = 2000
GROWTH = 3
ROWS_PER_ENTERING = 100
# Under a ridge, nearly all the columns that enter may stay. The working set then grows faster.
NEARLY_ALL = 0.97
GROWTH_IF_ALL_STAY = 15
REACH = 3  # standard deviations, by which a step may change a slope
# A step is unlikely to be the last if the one before gained more than this share of the objective.
LAST_BUT_ONE_DECREASE = 0.1
MOST_WITHIN_REACH = 1.5  # times the working set

# Coordinate descent on the loss itself, for several outputs

FEWEST_ENTERING_EACH = 50  # its steps go much further than Newton's, so fewer columns are needed
ROUGHEST_AIM = 0.3  # the relative gap to aim at while violators wait outside the working set
# A coefficient at zero is left out of later epochs if its slope is below this share of its
# threshold. The share rises with the gap aimed at, which then forgives more of a mistake.
SHRINK_BELOW = 0.7
SHRINK_BELOW_IF_ROUGH = 0.95
DECREASE_PER_GAP = 1e-3  # the decrease that a step may leave, over the gap that it aims at
# Newton steps take over below this relative gap, or once so many steps have missed ever finer aims,
# or once a step takes too many epochs, of which a target with few columns is allowed fewer.
FINEST_IN_FLOAT32 = 1e-5
MOST_MISSES = 4
SMALL_FOR_NEWTON = 1000
MOST_EPOCHS_IF_SMALL = 60
# A path is followed in compiled code until an alpha takes more epochs than a Newton step would.
MOST_EPOCHS_FOLLOWED = 60
# It aims at this share of the tolerance, since a guess that just fails costs a whole step.
FOLLOWED_GAP_SHARE = 0.5

# The quadratic model

# A fit that takes this many steps may be too ill-conditioned for a float32 Hessian. With up to this
# many columns it can afford a dense one in float64.
STEPS_IN_FLOAT32 = 30
MOST_IN_FLOAT64 = 300
# This change of a prediction takes a row from well fitted to badly fitted.
TRUST_RADIUS = 10

# The forcing term: the share of the model's decrease that the inner solver may leave

ROUGH_FORCING = 0.2  # enough to tell the size of the decrease
LOOSEST_FORCING = 0.03  # where the tolerance is already met
LOOSE_FORCING = 0.01  # far from the optimum, where the next model will differ anyway
TIGHT_FORCING = 0.002  # near it, at the usual tolerance
USUAL_TOL = 1e-4
TIGHTEST_FORCING = 1e-5  # at any tolerance, since a model is no truer than that
FINEST_FORCING = 1e-8  # on the way to a gap: about what a float32 Hessian can resolve
# The share that columns which enter later add to a step in which the support doubles. It was
# measured on Lasso fits to text and to one-hot data.
ENTERING_SHARE = 0.1

# The last step, and the repair of its dual point

# Shares of the tolerance: for what the model misses of the objective, and for the model's own gap.
MODEL_ERROR_SHARE = 0.3
GAP_SHARE = 0.8
GAP_CUT = 4  # by which the aim falls each time that such a step turns out not to be the last
# A repair starts once the slackness is within the gap aimed at. It is given up if it takes the
# slackness to this multiple of that, or if the slackness is this share of the gap that is left.
NEARLY_ALL_SLACKNESS = 0.9
HOPELESS_SLACKNESS = 1.5
# A step whose damping holds back this share of a threshold is too long to be the last.
MOST_HELD_BACK = 0.03
REPAIR_RELAXATION = 1.8
MOST_REPAIR_PASSES = 30
EPOCHS_BEFORE_REPAIR_ON_PATH = 3

# The inner solver. Costs are counted in epochs, each about one product with the Hessian.

# Limits for one model, past which a new one is a better use of the time.
MOST_EPOCHS = 500
MOST_PRODUCTS = 500
# Momentum magnifies the noise of a random order. It is dropped once a sweep spends all but this
# share of its gain on undoing that.
LEAST_NET_SHARE = 0.15
FEWEST_EPOCHS_EXPECTED = 3
MEMORY = 0.95  # the share of the last model's epochs that is still expected of a dense one
COLUMNS_PER_EPOCH_FACTORISED = 60  # LAPACK's size^3 / 3 operations run faster than a sweep's
EPOCHS_PER_CG_SOLVE = 30  # about what a Newton step by conjugate gradients costs
CG_TOLERANCE = 0.01  # the face is still likely to change, so a finer step would be wasted
SMALL_DENSE = 200  # columns, below which a dense solve costs little more than the Python around it

# The line search

SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
# A step to a quadratic's minimum gains half of what its slope promises. A first step that gains
# more has stopped short, and is expanded for as long as that adds a good share to its gain.
EXPAND_ABOVE_RATIO = 0.54
STEP_EXPANSION = 1.4
MIN_EXPANSION_GAIN = 0.1
# A later step that gains this share has met next to no curvature, and is doubled while that pays.
STRAIGHT_RATIO = 0.9
