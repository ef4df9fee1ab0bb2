"""How the search spends its time. None of these settings can make an answer wrong."""

# The horizon
SHARE_FOR_FIRST_OFFERS = 1 / 2  # of the time limit, so that some is always left for a bound
GENEROSITY_BY_ROUND = (2, 1, float("inf"))  # a subproblem first gets twice its share, as most need far less; last, all
LEAST_SECONDS_FOR_A_RETRY = 1.0  # a second attempt starts afresh, and gets nowhere in less
SECONDS_TO_LOOK_FOR_A_TIE = 10  # on hundreds of buses that stores join, that LP can stall

# A subproblem solved as one problem
SMALL_SUBPROBLEM_BLOCKS = 400  # up to here, one MILP is quicker than cutting a coupled subproblem into hours
COUPLED_BLOCKS_WORTH_CLIMBING = 100  # trials move all hours alike, and a MILP this large finds good offers late
SHARE_FOR_TIGHTENING = 0.7  # tightening pays more than branching, but the solver must get a turn
FEW_BINARIES = 40  # a solver can branch on these in several subproblems at once
SHARE_FOR_A_FIRST_SOLVE = 1 / 2  # with doubtful numbers, the rest is kept for a second solver
SHARE_OF_THE_GAP_FOR_A_SOLVER = 1 / 2  # so that the answer still closes the gap once it is made exact
NODES_FOR_OWN_BINARIES = 200  # with the market's pattern fixed, a user's on-or-off decisions are easy
SECONDS_FOR_SOS1_PROOF = 10  # branching with no bounds ends quickly or not at all

# Trial offers
COARSE_TRIALS = 12  # prices tried before a scan closes in on the best two
LEAP = 1.5  # a price this many times the one below is always tried: the company may be pivotal there
MOST_LEAPS = 6  # prices near zero would otherwise all count
SHARES_OF_A_CLIMB = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)  # of the outputs, at which prices are read
STAGES_OF_THE_FIRST_CLIMBS = (0, 4)  # the positions among those from which they start
STEPS_AT_A_SHARE = 6  # a climb nearly always stands still sooner
SHARES_OF_THE_UNITS_SHAKEN = (0.1, 0.3, 0.6)  # before a climb starts again
HOURS_SHAKEN_AROUND = 2  # at most, on each side of one
CLIMBS_IN_VAIN = 120  # in a row, after which the climbing ends; several subproblems share them
LEAST_CLIMBS_IN_VAIN = 15  # for each of many
SHARE_FOR_CLIMBING = 0.85  # of the time for good offers; searches near its answer get the rest
SHARE_FOR_CLIMBING_BEFORE_A_MILP = 1 / 4  # only the MILP gives a bound
ROUNDS_FOR_STORE_RULES = 8  # of closing the trades that no offers would bring about

# A coupled subproblem
COUPLED_WEIGHT = 8  # it gets the time of this many plain subproblems
SHARE_FOR_THE_FIRST_SEARCH = 1 / 6  # of the time left; it gives the first good answer
SHARE_FOR_SEARCHES = 0.4  # of the time so far, while they still improve the answer
SHARE_FOR_FRUITLESS_SEARCHES = 1 / 8  # and once they do not, so that the bound gets the rest
FRUITLESS_SEARCHES = 2  # in a row, before that switch
SECONDS_A_SEARCH = 5.0  # a shorter one would mostly build its models
LONGEST_PATH_TOLD_APART = 3  # in hours; longer paths of ramps share a multiplier
MARKS_IN_A_RANGE = 24  # prices at which an hour's tree may split a zone with linked rivals; more slow its LP
LEAST_PROGRESS = 0.002  # the share of the gap that a pass must close to count as progress
STALLED_PASSES = 6  # passes without progress before the whole subproblem is tried as one MILP
NEAR_ENOUGH_TO_CLOSE = 1 / 2  # of an hour's profit; with a wider gap, the ranges are too wide for that MILP
SETTLED_BELOW = 0.3  # the share of the gap that the next multipliers promise to close, below which it is tried
SHARE_FOR_CLOSING = 1 / 3  # of the time so far, unless the passes have stalled
CLOSING_ATTEMPT = 1 / 2  # one attempt lasts this share of the time so far, so attempts grow
LEAST_SECONDS_TO_CLOSE = 5.0  # translating the whole subproblem alone takes seconds
NARROW_AGAIN_BELOW = 1 / 4  # of the gap at the last narrowing, which costs as much as a pass
NARROW_BEFORE_CLOSING_BELOW = 0.9  # before a closing attempt, a small gain is worth it
SLACK_OF_THE_TARGET = 1 / 4  # the hours' bounds together may be too high by this share of the gap asked for
SLACK_OF_WHAT_IS_LEFT = 1 / 300  # or by this share of the gap that is still open
MOST_SLACK = 2e-4  # of the profit; beyond it, the noise would mislead the multipliers
GENEROSITY_TO_AN_HOUR = 1.5  # times its even share of the time left
MOST_SHARE_FOR_AN_HOUR = 0.8  # a pass counts only if every hour has returned

# The company's stores under one price
GROWTH_OF_THE_LOSS_ALLOWED = 4  # from one MILP over the pieces to the next

# Windows over a coupled subproblem
NEIGHBOURHOODS = ((2, 0.3), (3, 0.15), (3, 0.06), (5, 0.04))  # hours and price band: the wider, the narrower
WINDOW_MARGIN = 2  # hours on each side in which quantities and prices may still adjust
SECONDS_A_WINDOW = 1.5  # a window that improves does so early
NODES_A_WINDOW = 200  # likewise, on a fast machine
POLISHING_BAND = 0.01  # enough for one LP to move prices to the next offer

# One period on arrays
PROVING = (6, 10)  # splits tried at a node, and nodes between trial clearings: good splits keep a tree small
EXPLORING = (1, 2)  # the same in a search nearby, where only the trials count
WORTH_DIVING = 0.9  # the share of the gap that a branch must still have for the tree to follow it down
TRIALS_OF_A_SPLIT = 2  # after this many, its record stands in for trying it
LARGE_NETWORK = 4000  # limits that can bind, times buses: beyond it a proof is slow, and good offers come first
HUGE_NETWORK = 50_000  # beyond it a proof is too slow to find good offers, even where trials show no congestion
LIMITS_ALL_HELD = 40  # with more that can bind, an LP takes in each only once it matters
SHARE_FOR_ROUGH_NARROWING = 1 / 4  # it mostly keeps the numbers tame
NODES_A_ZONE = 2  # in a tree before the ranges are narrowed
SHARE_FOR_A_FIRST_TREE = 1 / 3  # if those take longer, there is no time to narrow
FEW_CHOICES = 30  # branching ends these sooner than another round of narrowing would
WORTH_NARROWING_AGAIN = 0.72  # the share of the choices that a round must get below
WORTH_A_SMALLER_LP = 0.5  # once the rent alone leaves this share of the limits, the other probes wait a round
ZONES_ALWAYS_PROBED = 25
SHARE_OF_THE_STAKE_PROBED = 0.9  # among more zones than that
SECONDS_TO_PROVE_A_PERIOD = 0.3  # with less for each, all first get a rough bound
SHARE_FOR_NARROWING = 0.75  # only branching gives a bound, so it must get a turn
SHARE_FOR_GOOD_OFFERS = 0.7  # of the time left, at most; the search nearby ends by itself
SHARE_BEFORE_A_PROOF_BESIDE = 0.15  # the same, if the climbs can go on while another core proves
SHARE_FOR_NEIGHBOURS = 0.7  # likewise
NEIGHBOURS = 2  # periods whose outputs are tried in another
BANDS = (0.1, 0.25, 0.04)  # of the mean price: how far prices may move in a search nearby
GAIN_WORTH_REPEATING = 0.002  # a search nearby that gains this share is repeated around its answer
DUAL_REACH = 4  # a line's price moves several times as far as the prices at its ends
NEARLY_REACHED = 0.9  # the share of its limit from which a limit joins a search nearby
NODES_NEARBY = 40  # a better point shows early or not at all
NODES_IN_A_RENDER = 5000  # a limit that, unlike the clock, always stops at the same point
NODES_WITH_NO_GAP = 10  # a small tree is searched to the end, so that a small case gets its exact optimum
TINY_NETWORK = 100  # the same product as for a large one: up to it, branching is quicker than trial offers

# Any linear market, from its matrix
MOST_SHIFT_FACTORS = 4_000_000  # rows times distinct columns; beyond it, only the climbs and the MILP are left
NODES_BEFORE_MORE_CLIMBS = 300  # a tree that is still open then gains more from better offers and narrower ranges

# One submission for many scenarios
SHARE_FOR_THE_FORECAST = 0.15  # of the time limit: its offers are only a start
SHARE_FOR_THE_ONLY_FORECAST = 0.4  # with no other scenario they are nearly the answer
SHARE_FOR_THE_STORES_PLAN = 1 / 4  # of what is left, to try several
POINTS_ON_A_SIDE_OF_A_STORE = 20  # at which the mean profit is worked out; more would only fit the scenarios' noise
SHARE_FOR_A_POOLED_PLAN = 1 / 3  # of what is left; the curves and the judging get the rest
SECONDS_TO_ROUND_A_PLAN = 0.5  # to whole ticks, which mostly takes a tenth of that
GAP_OF_A_TAKERS_PLAN = 1e-6  # of the whole profit, of which a store's may be a small part
LEVELS_OF_A_STORE = 201  # between which the worth of its energy is taken to be straight
STARTS_OF_A_CYCLE = 9  # levels that a cyclic store is tried from
ROUNDS_OF_THE_STORES = 3  # in which each is planned against the others
NODES_FOR_A_POOLED_PLAN = 500  # a limit that, unlike the clock, always stops at the same point
SHARE_FOR_THE_SUBMISSION = 0.7  # of what is left; foresight, which gives the bound, gets the rest
SHARE_FOR_THE_SCENARIO_MODEL = 0.6  # likewise, when that model is to be solved
MOST_GRID_POINTS = 30_000  # on either axis of the longest path; beyond it the grid is thinned, and gives no bound
SURE_GRID_POINTS = 1500  # for the path that loses ties: on a finer grid it gains little over the one that wins them
THIN_GRID_POINTS = 400  # for a path that is only a start
STEPS_IN_A_NETWORK = 6  # if no rule limits them: more would only fit the scenarios' noise
NEAR_ITS_BOUND = 3e-4  # a start this near gains too little from a local search
PATIENCE = 150  # moves in a row without a gain that end a local search, for each period
MOST_RESTARTS = 8  # in a row without a gain
BLOCKS_IN_ALL_RESTARTS = 6000  # a larger case gets fewer, since each takes as long as the first search
SHARE_OF_LEAPS = 0.3  # of the new steps; without them a search cannot find that the company is pivotal
PATIENCES_IN_A_SEARCH = 5  # so that the time is linear in the number of scenarios
GAIN_OF_A_MOVE = 2e-4  # the share of the profit below which a move does not count as a gain
SIZES_OF_A_MOVE = (0.003, 0.02, 0.1)  # as a share of the price; quantities move three times as far
ROUNDS_FOR_RISK = 8  # of weights on the worst scenarios
ROUNDS_GIVEN_TIME = 3  # a round gets at least this part of the time left, since the first ones gain most
ROUNDS_AGAINST_TIES = 3  # beyond one for each tied scenario
MOST_NUDGES = 24  # single steps tried against one tie
REACHES_OF_A_NUDGE = (3, 10, 30)  # in ticks: a rival's water can tie steps of many periods, which must all differ

# Offers from past days
SLICES_OF_THE_CAPACITY = 60  # each gets a price of its own, before they are merged into steps
FINEST_PRICE_SPACING = 0.0025  # between the prices that a slice may ask, as a share of them
MOST_PRICES_TRIED = 400  # a wider range of prices is spaced more widely
ABOVE_PAST_PRICES = 0.1  # how far beyond the highest price of the past days a slice may ask
SHARE_OF_THE_DAY_AROUND = 1 / 12  # the periods on each side whose curves count too: two hours
MOST_FOLDS = 7  # more days than this are left out in runs, so that the time stays linear in them
SHARE_FOR_THE_TRIALS_OF_A_FORECAST = 2 / 3  # of the time left: it is worth more than the pricing
SECONDS_FOR_A_DAYS_FORESIGHT = 30  # in a backtest, where it is only something to compare with

# Several companies
MOST_ROUNDS = 12  # from one start; a game that settles at all nearly always does so sooner
MOST_STARTS = 20  # each after the one before has gone round in a cycle
LEAST_SHARE_AT_A_START = 0.3  # of its output at cost, which a unit sells at a later start
ROUNDS_OF_POLISH = 3  # after an equilibrium is proved; each brings the quantities several times nearer to their limit
TICKS_WORTH_A_MOVE = 2.1  # on the MW that a company trades: its slivers hold the price only within two
SHARE_FOR_AN_ANSWER = 1 / 16  # of the time left, since a game takes a dozen answers or more
SHARE_FOR_ALL_GAMES_TO_ANSWER = 1 / 4  # likewise, where there are many games
SHARE_FOR_A_LAST_PROOF = 0.9  # when no company finds a gain, and only the bounds are too wide
SECONDS_FOR_LAST_ANSWERS = 1.5  # after the deadline, so that a small game still gets its bounds
PATIENCE_WITH_A_PROOF = 2  # times an answer's time, while other games still go on
SHARE_THAT_IS_ALIKE, AMOUNT_THAT_IS_ALIKE = 2e-3, 0.02  # by which MW and prices may differ, and still close a cycle

# Plants with starts and ramps of their own
LEVELS_OF_A_PLANT = 6  # steps from its least stable output to its capacity, at which a corridor may end
MOST_LEVELS_OF_A_PLANT = 60  # a slow ramp needs finer ones
POINTS_OF_A_PRICE_CURVE = 13  # over the company's MW; more would only fit the steps of past days
ROUNDS_OF_THE_PLANTS = 2  # in which each is planned against the others
ROUNDS_OF_SCHEDULES = 6  # in a solve, where it mostly ends sooner
SHARE_WITHOUT_THE_PLANTS = 0.4  # of a solve's time, for the bound and the start that it gives
HALVINGS_OF_A_WATER_VALUE = 30
STANDARD_ERRORS_TO_TRUST = 2.0  # by which a forecast must have told the past days apart
