"""How the search spends its time. None of these settings can make an answer wrong."""

# The horizon
BLOCKS_WORTH_PROCESSES = 400  # below this, starting a worker takes longer than the solve
SHARE_FOR_FIRST_OFFERS = 1 / 2  # of the time limit, so that some is always left for a bound
GENEROSITY_BY_ROUND = (2, 1, float("inf"))  # a span first gets twice its share, as most need far less; last, all
LEAST_SECONDS_FOR_A_RETRY = 1.0  # a second attempt starts afresh, and gets nowhere in less

# A span solved as one problem
SMALL_SPAN_BLOCKS = 400  # up to here, one MILP is quicker than cutting a coupled span into hours
SHARE_FOR_TIGHTENING = 0.7  # tightening pays more than branching, but the solver must get a turn
SHARE_FOR_A_FIRST_OPINION = 1 / 2  # with doubtful numbers, the rest is kept for a second solver
SHARE_OF_THE_GAP_FOR_A_SOLVER = 1 / 2  # so that the answer still closes the gap once it is made exact
SECONDS_FOR_SOS1_PROOF = 10  # branching with no bounds ends quickly or not at all

# Trial offers
COARSE_TRIALS = 12  # prices tried before a scan closes in on the best two
LEAP = 1.5  # a price this many times the one below is always tried: the company may be pivotal there
MOST_LEAPS = 6  # prices near zero would otherwise all count

# A coupled span
COUPLED_WEIGHT = 8  # it gets the time of this many plain spans
SHARE_FOR_THE_FIRST_SCAN = 1 / 3  # of the time left; the scan gives the first good answer
SHARE_FOR_WINDOWS = 1 / 2  # of a pass's time, while they still improve the answer
SHARE_FOR_FRUITLESS_WINDOWS = 1 / 8  # and once they do not, so that the bound gets the rest
FRUITLESS_PASSES = 2  # passes with no better answer before that switch
SHARE_FOR_PROPOSALS = 1 / 3  # of a pass's time, for trying multipliers with LPs alone
STARTS_OF_A_GUESS = 8  # known points from which such an LP starts; each is one more LP
STARTS_OF_AN_HOUR = 2  # the same for an hour's MILP, which finds its own
SMALL_SURPRISE = 0.1  # a proposal stands once LPs take back less than this share of the gain that it promises
LEAST_PROGRESS = 0.002  # the share of the gap that a pass must close to count as progress
STALLED_PASSES = 6  # passes without progress before the whole span is tried as one MILP
PASSES_BEFORE_CLOSING = 2  # earlier, the ranges are too wide for that MILP
SHARE_FOR_CLOSING = 1 / 3  # of the time so far, unless the passes have stalled
CLOSING_ATTEMPT = 1 / 2  # one attempt lasts this share of the time so far, so attempts grow
LEAST_SECONDS_TO_CLOSE = 5.0  # translating the whole span alone takes seconds
NARROW_AGAIN_BELOW = 1 / 4  # of the gap at the last narrowing, which costs as much as a pass
NARROW_BEFORE_CLOSING_BELOW = 0.9  # before a closing attempt, a small gain is worth it
HOUR_GAP_OF_THE_TARGET = 1 / 4  # so that the hours' gaps together stay within the target
HOUR_GAP_OF_WHAT_IS_LEFT = 1 / 100  # an hour needs no more precision than the span's gap calls for
WIDEST_HOUR_GAP = 1e-3  # beyond it, the noise would mislead the multipliers
GENEROSITY_TO_AN_HOUR = 1.5  # times its even share of the time left
MOST_SHARE_FOR_AN_HOUR = 0.8  # a pass counts only if every hour has returned

# Windows over a coupled span
NEIGHBOURHOODS = ((2, 0.3), (3, 0.15), (3, 0.06), (5, 0.04))  # hours and price band: the wider, the narrower
WINDOW_MARGIN = 2  # hours on each side in which quantities and prices may still adjust
SECONDS_A_WINDOW = 1.5  # a window that improves does so early
NODES_A_WINDOW = 200  # likewise, on a fast machine
POLISHING_BAND = 0.01  # enough for one LP to move prices to the next offer
