# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
# The company's best offers as a small MILP. It has the optimum of (34), with price staircases
# in place of the pairs of blocks, and no binary for a limit that is proved to have no price.
# Numbers in brackets are the equations of Ledo and Nepomuceno, who follow Ruiz and Conejo (2009).
# Power is in MW, prices are per MWh, and a period is one hour.

### Sets and parameters

# Hours, as consecutive whole numbers.
set PERIODS;
# Nodes of the network.
set BUSES;
# One bus in each island.
set REFERENCE_BUSES within BUSES;

# Transmission lines. Parallel ones are separate members.
set LINES;
# Where a positive flow leaves.
param from_bus {l in LINES} symbolic in BUSES;
# Where a positive flow arrives.
param to_bus {l in LINES} symbolic in BUSES;
# MW per radian.
param susceptance {l in LINES};
# MW, in either direction.
param capacity {l in LINES} >= 0, default Infinity;
# Lines that have a capacity.
set LIMITED_LINES := {l in LINES: capacity[l] < Infinity};
# Lines that start at a bus.
set LINES_FROM {n in BUSES} := {l in LINES: from_bus[l] = n};
# Lines that end at a bus.
set LINES_TO {n in BUSES} := {l in LINES: to_bus[l] = n};
# Radians from the reference bus, in either direction.
param angle_limit := 3.141592653589793;

# Generating units.
set UNITS;
# The company's units.
set OWN_UNITS within UNITS;
# Where a unit feeds in.
param unit_bus {u in UNITS} symbolic in BUSES;
# The units at a bus.
set UNITS_AT {n in BUSES} := {u in UNITS: unit_bus[u] = n};
# The names of a unit's blocks.
set UNIT_BLOCKS {u in UNITS};
# The period, unit and block of every supply block that is not empty.
set SUPPLY dimen 3;
# A unit's blocks in a period.
set BLOCKS {t in PERIODS, u in UNITS} := {b in UNIT_BLOCKS[u]: (t,u,b) in SUPPLY};
# The company's blocks.
set OWN_SUPPLY := {(t,u,b) in SUPPLY: u in OWN_UNITS};
# The rivals' blocks.
set RIVAL_SUPPLY := SUPPLY diff OWN_SUPPLY;
# MW available.
param supply_size {(t,u,b) in SUPPLY} > 0;
# Per MWh: the company's marginal cost, or a rival's offer.
param supply_price {(t,u,b) in SUPPLY};

# MW by which a unit's output may rise in an hour.
param ramp_up {u in UNITS} >= 0, default Infinity;
# MW by which a unit's output may fall in an hour.
param ramp_down {u in UNITS} >= 0, default Infinity;
# The periods and units whose rise from the period before is limited.
set RAMPS_UP dimen 2;
# The periods and units whose fall from the period before is limited.
set RAMPS_DOWN dimen 2;

# Buyers.
set CONSUMERS;
# Where a consumer draws.
param consumer_bus {c in CONSUMERS} symbolic in BUSES;
# The consumers at a bus.
set CONSUMERS_AT {n in BUSES} := {c in CONSUMERS: consumer_bus[c] = n};
# The names of a consumer's blocks.
set CONSUMER_BLOCKS {c in CONSUMERS};
# The period, consumer and block of every demand block that is not empty.
set DEMAND dimen 3;
# MW wanted.
param demand_size {(t,c,b) in DEMAND} > 0;
# The most that the consumer pays, per MWh.
param bid {(t,c,b) in DEMAND};

### The dispatch and its limits

# (4), (5) MW taken from a supply block.
var output {(t,u,b) in SUPPLY} >= 0, <= supply_size[t,u,b];
# (6) MW served of a demand block.
var consumption {(t,c,b) in DEMAND} >= 0, <= demand_size[t,c,b];
# MW from a line's from-bus to its to-bus.
var flow {t in PERIODS, l in LINES};
# Voltage angle, in radians.
var angle {t in PERIODS, n in BUSES};

# (3) What enters a bus leaves it.
subject to balance {t in PERIODS, n in BUSES}:
    sum {u in UNITS_AT[n], b in BLOCKS[t,u]} output[t,u,b]
  - sum {c in CONSUMERS_AT[n], b in CONSUMER_BLOCKS[c]: (t,c,b) in DEMAND} consumption[t,c,b]
  - sum {l in LINES_FROM[n]} flow[t,l]
  + sum {l in LINES_TO[n]} flow[t,l] = 0;

# (3) Flows follow the angles.
subject to flow_law {t in PERIODS, l in LINES}:
    flow[t,l] - susceptance[l] * (angle[t,from_bus[l]] - angle[t,to_bus[l]]) = 0;

# (7) A line's capacity, forwards.
subject to flow_max {t in PERIODS, l in LIMITED_LINES}: flow[t,l] <= capacity[l];
# (7) A line's capacity, backwards.
subject to flow_min {t in PERIODS, l in LIMITED_LINES}: flow[t,l] >= -capacity[l];

# (8) The highest angle.
subject to angle_max {t in PERIODS, n in BUSES}: angle[t,n] <= angle_limit;
# (8) The lowest angle.
subject to angle_min {t in PERIODS, n in BUSES}: angle[t,n] >= -angle_limit;
# (9) Each island measures its angles from one bus.
subject to reference_angle {t in PERIODS, n in REFERENCE_BUSES}: angle[t,n] = 0;

# (10) Output rises no faster than the ramp.
subject to rise_max {(t,u) in RAMPS_UP}:
    sum {b in BLOCKS[t,u]} output[t,u,b] - sum {b in BLOCKS[t-1,u]} output[t-1,u,b] <= ramp_up[u];
# (11) Output falls no faster than the ramp.
subject to fall_max {(t,u) in RAMPS_DOWN}:
    sum {b in BLOCKS[t-1,u]} output[t-1,u,b] - sum {b in BLOCKS[t,u]} output[t,u,b] <= ramp_down[u];

### Prices of the network and of the limits across hours

# The price of energy at a bus, per MWh: the dual of the balance.
var price {t in PERIODS, n in BUSES};
# What one more MW on a line would save if flows were free of the angles.
var flow_law_dual {t in PERIODS, l in LINES};
# The price of a line's forward capacity.
var flow_max_dual {t in PERIODS, l in LIMITED_LINES} >= 0;
# The price of a line's backward capacity.
var flow_min_dual {t in PERIODS, l in LIMITED_LINES} >= 0;
# The price of the highest angle.
var angle_max_dual {t in PERIODS, n in BUSES} >= 0;
# The price of the lowest angle.
var angle_min_dual {t in PERIODS, n in BUSES} >= 0;
# The price of holding the reference angle at zero.
var reference_angle_dual {t in PERIODS, n in REFERENCE_BUSES};
# The price of the limit on a rise.
var rise_max_dual {(t,u) in RAMPS_UP} >= 0;
# The price of the limit on a fall.
var fall_max_dual {(t,u) in RAMPS_DOWN} >= 0;
# Units whose limits across hours may have a price.
set LINKED_UNITS within UNITS;
# What those limits add to a unit's offers, per MWh.
var link_value {t in PERIODS, u in LINKED_UNITS};

# (12)-(16) A MW more now tightens one ramp of each neighbouring hour and eases the other.
subject to link_value_definition {t in PERIODS, u in LINKED_UNITS}:
    link_value[t,u] =
      (if (t,u) in RAMPS_UP then rise_max_dual[t,u])
    - (if (t,u) in RAMPS_DOWN then fall_max_dual[t,u])
    - (if (t+1,u) in RAMPS_UP then rise_max_dual[t+1,u])
    + (if (t+1,u) in RAMPS_DOWN then fall_max_dual[t+1,u]);

# (18) Stationarity in a flow: the price gap along a line, and the prices of its limits.
subject to flow_stationarity {t in PERIODS, l in LINES}:
    price[t,from_bus[l]] - price[t,to_bus[l]]
  + (if l in LIMITED_LINES then flow_max_dual[t,l] - flow_min_dual[t,l])
  - flow_law_dual[t,l] = 0;

# (18) Stationarity in an angle.
subject to angle_stationarity {t in PERIODS, n in BUSES}:
    sum {l in LINES_FROM[n]} susceptance[l] * flow_law_dual[t,l]
  - sum {l in LINES_TO[n]} susceptance[l] * flow_law_dual[t,l]
  + angle_max_dual[t,n] - angle_min_dual[t,n]
  - (if n in REFERENCE_BUSES then reference_angle_dual[t,n]) = 0;

# (22) A line's forward limit has a price only while the line is full.
param line_full_slack_m {t in PERIODS, l in LIMITED_LINES} default 0;  # The most that the slack can be.
param line_full_dual_m {t in PERIODS, l in LIMITED_LINES} default 0;  # The most that the price can be.
# (26) Whether the limit binds, where it can have a price.
var line_full {t in PERIODS, l in LIMITED_LINES: line_full_dual_m[t,l] > 0} binary;
# (26) No slack if it binds.
subject to line_full_slack_off {t in PERIODS, l in LIMITED_LINES: line_full_dual_m[t,l] > 0}:
    capacity[l] - flow[t,l] <= line_full_slack_m[t,l] * (1 - line_full[t,l]);
# (26) No price unless it binds.
subject to line_full_dual_off {t in PERIODS, l in LIMITED_LINES}:
    flow_max_dual[t,l] <= (if line_full_dual_m[t,l] > 0 then line_full_dual_m[t,l] * line_full[t,l]);

# (22) A line's backward limit has a price only while the line is full that way.
param line_full_back_slack_m {t in PERIODS, l in LIMITED_LINES} default 0;  # The most that the slack can be.
param line_full_back_dual_m {t in PERIODS, l in LIMITED_LINES} default 0;  # The most that the price can be.
# (26) Whether the limit binds, where it can have a price.
var line_full_back {t in PERIODS, l in LIMITED_LINES: line_full_back_dual_m[t,l] > 0} binary;
# (26) No slack if it binds.
subject to line_full_back_slack_off {t in PERIODS, l in LIMITED_LINES: line_full_back_dual_m[t,l] > 0}:
    capacity[l] + flow[t,l] <= line_full_back_slack_m[t,l] * (1 - line_full_back[t,l]);
# (26) No price unless it binds.
subject to line_full_back_dual_off {t in PERIODS, l in LIMITED_LINES}:
    flow_min_dual[t,l] <= (if line_full_back_dual_m[t,l] > 0 then line_full_back_dual_m[t,l] * line_full_back[t,l]);

# (23) The highest angle has a price only while it is reached.
param angle_high_slack_m {t in PERIODS, n in BUSES} default 0;  # The most that the slack can be.
param angle_high_dual_m {t in PERIODS, n in BUSES} default 0;  # The most that the price can be.
# (26) Whether the limit binds, where it can have a price.
var angle_high {t in PERIODS, n in BUSES: angle_high_dual_m[t,n] > 0} binary;
# (26) No slack if it binds.
subject to angle_high_slack_off {t in PERIODS, n in BUSES: angle_high_dual_m[t,n] > 0}:
    angle_limit - angle[t,n] <= angle_high_slack_m[t,n] * (1 - angle_high[t,n]);
# (26) No price unless it binds.
subject to angle_high_dual_off {t in PERIODS, n in BUSES}:
    angle_max_dual[t,n] <= (if angle_high_dual_m[t,n] > 0 then angle_high_dual_m[t,n] * angle_high[t,n]);

# (23) The lowest angle has a price only while it is reached.
param angle_low_slack_m {t in PERIODS, n in BUSES} default 0;  # The most that the slack can be.
param angle_low_dual_m {t in PERIODS, n in BUSES} default 0;  # The most that the price can be.
# (26) Whether the limit binds, where it can have a price.
var angle_low {t in PERIODS, n in BUSES: angle_low_dual_m[t,n] > 0} binary;
# (26) No slack if it binds.
subject to angle_low_slack_off {t in PERIODS, n in BUSES: angle_low_dual_m[t,n] > 0}:
    angle_limit + angle[t,n] <= angle_low_slack_m[t,n] * (1 - angle_low[t,n]);
# (26) No price unless it binds.
subject to angle_low_dual_off {t in PERIODS, n in BUSES}:
    angle_min_dual[t,n] <= (if angle_low_dual_m[t,n] > 0 then angle_low_dual_m[t,n] * angle_low[t,n]);

# (24) A ramp up has a price only while the unit rises at full speed.
param rising_slack_m {(t,u) in RAMPS_UP} default 0;  # The most that the slack can be.
param rising_dual_m {(t,u) in RAMPS_UP} default 0;  # The most that the price can be.
# (26) Whether the limit binds, where it can have a price.
var rising {(t,u) in RAMPS_UP: rising_dual_m[t,u] > 0} binary;
# (26) No slack if it binds.
subject to rising_slack_off {(t,u) in RAMPS_UP: rising_dual_m[t,u] > 0}:
    ramp_up[u] - sum {b in BLOCKS[t,u]} output[t,u,b] + sum {b in BLOCKS[t-1,u]} output[t-1,u,b] <= rising_slack_m[t,u] * (1 - rising[t,u]);
# (26) No price unless it binds.
subject to rising_dual_off {(t,u) in RAMPS_UP}:
    rise_max_dual[t,u] <= (if rising_dual_m[t,u] > 0 then rising_dual_m[t,u] * rising[t,u]);

# (25) A ramp down has a price only while the unit falls at full speed.
param falling_slack_m {(t,u) in RAMPS_DOWN} default 0;  # The most that the slack can be.
param falling_dual_m {(t,u) in RAMPS_DOWN} default 0;  # The most that the price can be.
# (26) Whether the limit binds, where it can have a price.
var falling {(t,u) in RAMPS_DOWN: falling_dual_m[t,u] > 0} binary;
# (26) No slack if it binds.
subject to falling_slack_off {(t,u) in RAMPS_DOWN: falling_dual_m[t,u] > 0}:
    ramp_down[u] + sum {b in BLOCKS[t,u]} output[t,u,b] - sum {b in BLOCKS[t-1,u]} output[t-1,u,b] <= falling_slack_m[t,u] * (1 - falling[t,u]);
# (26) No price unless it binds.
subject to falling_dual_off {(t,u) in RAMPS_DOWN}:
    fall_max_dual[t,u] <= (if falling_dual_m[t,u] > 0 then falling_dual_m[t,u] * falling[t,u]);

### Price staircases
# Blocks that face the same price form one staircase: it rises to the next offer or bid, runs along it
# while that block is at the margin, and rises again. This replaces (12)-(17) and (19)-(21).
# A staircase spans only the range of prices that an optimum can have. The company offers each block
# at its staircase's level, or at its floor or cap if the level lies beyond them.

# The period and number of every staircase.
set STAIRCASES dimen 2;
# How many offers and bids lie within a staircase's range.
param step_count {(t,s) in STAIRCASES} integer, >= 0;
# The top of the range, per MWh.
param top_price {(t,s) in STAIRCASES};
# The rents of a staircase's rival and demand blocks at the bottom of the range.
param bottom_rent {(t,s) in STAIRCASES};
# The steps of every staircase. Step 0 is the bottom of the range.
set STEPS dimen 3;
# The offer or bid of a step, per MWh.
param step_price {(t,s,k) in STEPS};
# MW that rivals sell, less MW that consumers buy, just above a step.
param net_supply {(t,s,k) in STEPS};
# The distance from a step to the next one, per MWh.
param step_height {(t,s,k) in STEPS} :=
    (if k < step_count[t,s] then step_price[t,s,k+1] else top_price[t,s]) - step_price[t,s,k];

# The staircase of a bus. Buses share one where their prices are proved equal.
param bus_staircase {t in PERIODS, n in BUSES} integer;
# The staircase of a unit: its own if it is linked across hours, else that of its bus.
param unit_staircase {t in PERIODS, u in UNITS} integer, default bus_staircase[t,unit_bus[u]];
# The step from which a supply block may run: a rival's offer, or the company's floor.
param start_step {(t,u,b) in SUPPLY} integer, >= 0;
# The step above which a supply block must be full: a rival's offer, or the company's cap.
param full_step {(t,u,b) in SUPPLY} integer, >= 0;
# The step of a bid. Here too, 0 is below the range and a number past the last step is above it.
param bid_step {(t,c,b) in DEMAND} integer, >= 0;

# The price on a staircase, per MWh.
var level {(t,s) in STAIRCASES};
# The share of the way from a step to the next that the price has climbed.
var climbed {(t,s,k) in STEPS} >= 0, <= 1;
# Whether the price is at or above a step.
var reached {(t,s,k) in STEPS: k > 0} binary;
# Whether the price may go above a step.
var passed {(t,s,k) in STEPS: k > 0} binary;

# The price is the bottom of the range plus all that it has climbed.
subject to level_climbed {(t,s) in STAIRCASES}:
    level[t,s] - sum {k in 0..step_count[t,s]} step_height[t,s,k] * climbed[t,s,k] = step_price[t,s,0];
# A bus has the price of its staircase.
subject to bus_level {t in PERIODS, n in BUSES}: price[t,n] - level[t,bus_staircase[t,n]] = 0;
# A linked unit faces the price less the value of its links.
subject to unit_level {t in PERIODS, u in LINKED_UNITS}:
    price[t,unit_bus[u]] - link_value[t,u] - level[t,unit_staircase[t,u]] = 0;

# A step is reached only when the climb to it is complete.
subject to reach_in_order {(t,s,k) in STEPS: k > 0}: reached[t,s,k] - climbed[t,s,k-1] <= 0;
# A step is passed only when it is reached.
subject to pass_in_order {(t,s,k) in STEPS: k > 0}: passed[t,s,k] - reached[t,s,k] <= 0;
# The next climb starts only when the step is passed.
subject to climb_in_order {(t,s,k) in STEPS: k > 0}: climbed[t,s,k] - passed[t,s,k] <= 0;

# (19), (20) A supply block waits until the price reaches it.
subject to supply_waits {(t,u,b) in SUPPLY: start_step[t,u,b] > 0}:
    output[t,u,b] <= (if start_step[t,u,b] <= step_count[t,unit_staircase[t,u]]
        then supply_size[t,u,b] * reached[t,unit_staircase[t,u],start_step[t,u,b]]);
# (19), (20) A supply block is full once the price has passed it.
subject to supply_runs {(t,u,b) in SUPPLY: full_step[t,u,b] <= step_count[t,unit_staircase[t,u]]}:
    output[t,u,b] >= supply_size[t,u,b]
        * (if full_step[t,u,b] = 0 then 1 else passed[t,unit_staircase[t,u],full_step[t,u,b]]);
# (21) A demand block is fully served until the price reaches its bid.
subject to demand_stays {(t,c,b) in DEMAND: bid_step[t,c,b] > 0}:
    consumption[t,c,b] >= demand_size[t,c,b] * (1 - (if bid_step[t,c,b] <= step_count[t,bus_staircase[t,consumer_bus[c]]]
        then reached[t,bus_staircase[t,consumer_bus[c]],bid_step[t,c,b]]));
# (21) A demand block leaves once the price has passed its bid.
subject to demand_leaves {(t,c,b) in DEMAND: bid_step[t,c,b] <= step_count[t,bus_staircase[t,consumer_bus[c]]]}:
    consumption[t,c,b] <= (if bid_step[t,c,b] > 0
        then demand_size[t,c,b] * (1 - passed[t,bus_staircase[t,consumer_bus[c]],bid_step[t,c,b]]));

### The company's plants

# The operator knows nothing of these limits: the company keeps them by its offers.
# What it costs to start a unit.
param cost_of_a_start {u in UNITS} >= 0, default 0;
# MW that a unit gives at least while it is on. Zero if it is never started or stopped.
param least_while_on {u in UNITS} >= 0, default 0;
# MW that a unit always gives, as far as they are available.
param least_ever {u in UNITS} >= 0, default 0;
# MW by which a unit's output may rise from one period to the next.
param most_rise {u in UNITS} >= 0, default Infinity;
# MW by which it may fall.
param most_fall {u in UNITS} >= 0, default Infinity;
# The periods for which a unit stays on after a start.
param periods_on {u in UNITS} >= 1, default 1;
# The periods for which it stays off after a stop.
param periods_off {u in UNITS} >= 1, default 1;
# MW before the first period. Below zero if the unit is off, and no ramp holds into that period.
param output_before {u in UNITS} default -1;
# The first periods, in which a unit must stay on or off as it was before them.
param periods_held {u in UNITS} >= 0, default 0;
# The units that are started and stopped.
set COMMITTED_UNITS := {u in OWN_UNITS: least_while_on[u] > 0};

# Whether a unit is on.
var is_on {t in PERIODS, u in COMMITTED_UNITS} binary;
# Whether it starts in this period.
var starts {t in PERIODS, u in COMMITTED_UNITS} >= 0, <= 1;
# Whether it stops in this period.
var stops {t in PERIODS, u in COMMITTED_UNITS} >= 0, <= 1;

# A unit that is off gives nothing.
subject to nothing_while_off {t in PERIODS, u in COMMITTED_UNITS}:
    sum {b in BLOCKS[t,u]} output[t,u,b] <= is_on[t,u] * sum {b in BLOCKS[t,u]} supply_size[t,u,b];
# A unit that is on gives its least stable output.
subject to stable_while_on {t in PERIODS, u in COMMITTED_UNITS}:
    sum {b in BLOCKS[t,u]} output[t,u,b] >= least_while_on[u] * is_on[t,u];
# A unit changes its state by a start or a stop.
subject to starting_and_stopping {t in PERIODS, u in COMMITTED_UNITS}:
    starts[t,u] - stops[t,u] = is_on[t,u] - (if t > 1 then is_on[t-1,u] else if output_before[u] > 0 then 1);
# A unit that has just started is on.
subject to staying_on {t in PERIODS, u in COMMITTED_UNITS}:
    sum {k in PERIODS: k <= t and k > t - periods_on[u]} starts[k,u] <= is_on[t,u];
# A unit that has just stopped is off.
subject to staying_off {t in PERIODS, u in COMMITTED_UNITS}:
    sum {k in PERIODS: k <= t and k > t - periods_off[u]} stops[k,u] <= 1 - is_on[t,u];
# A unit that started or stopped shortly before the first period stays as it is.
subject to staying_as_before {t in PERIODS, u in COMMITTED_UNITS: t <= periods_held[u]}:
    is_on[t,u] = (if output_before[u] > 0 then 1 else 0);
# A unit gives its minimum output.
subject to own_minimum {t in PERIODS, u in OWN_UNITS: least_ever[u] > 0}:
    sum {b in BLOCKS[t,u]} output[t,u,b] >= min(least_ever[u], sum {b in BLOCKS[t,u]} supply_size[t,u,b]);
# Output rises no faster than the ramp, or starts at the least stable output.
subject to own_rise {t in PERIODS, u in OWN_UNITS: most_rise[u] < Infinity and (t > 1 or output_before[u] >= 0)}:
    sum {b in BLOCKS[t,u]} output[t,u,b] - (if t > 1 then sum {b in BLOCKS[t-1,u]} output[t-1,u,b] else output_before[u])
 <= most_rise[u] + (if least_while_on[u] > most_rise[u] then (least_while_on[u] - most_rise[u]) * starts[t,u]);
# Output falls no faster than the ramp, or stops from the least stable output.
subject to own_fall {t in PERIODS, u in OWN_UNITS: most_fall[u] < Infinity and (t > 1 or output_before[u] >= 0)}:
    (if t > 1 then sum {b in BLOCKS[t-1,u]} output[t-1,u,b] else output_before[u]) - sum {b in BLOCKS[t,u]} output[t,u,b]
 <= most_fall[u] + (if least_while_on[u] > most_fall[u] then (least_while_on[u] - most_fall[u]) * stops[t,u]);

### The company's objective

# (1), (27)-(33) Revenue at the market's prices less cost. Strong duality makes it linear: it is the
# welfare at the company's true cost, less the rents of everyone else.
maximize profit:
    sum {(t,c,b) in DEMAND} bid[t,c,b] * consumption[t,c,b]
  - sum {(t,u,b) in SUPPLY} supply_price[t,u,b] * output[t,u,b]
  - sum {(t,s) in STAIRCASES} bottom_rent[t,s]
  - sum {(t,s,k) in STEPS} net_supply[t,s,k] * step_height[t,s,k] * climbed[t,s,k]
  - sum {(t,u) in RAMPS_UP: u not in OWN_UNITS} ramp_up[u] * rise_max_dual[t,u]
  - sum {(t,u) in RAMPS_DOWN: u not in OWN_UNITS} ramp_down[u] * fall_max_dual[t,u]
  - sum {t in PERIODS, l in LIMITED_LINES} capacity[l] * (flow_max_dual[t,l] + flow_min_dual[t,l])
  - sum {t in PERIODS, n in BUSES} angle_limit * (angle_max_dual[t,n] + angle_min_dual[t,n])
  - sum {t in PERIODS, u in COMMITTED_UNITS} cost_of_a_start[u] * starts[t,u];

### Checks that the market data is that for which the ranges were proved
# If one fails, undo the edit of data.dat. Make it in the case's tables and render again, or render the mpec form,
# which holds no ranges and takes any data.

# A weight for each name, so that a change shows in a sum even if it keeps the totals.
param bus_weight {n in BUSES};
# The same for a line.
param line_weight {l in LINES};
# The same for a unit.
param unit_weight {u in UNITS};
# The same for a consumer.
param consumer_weight {c in CONSUMERS};
# The period, or 0 for the whole horizon, and the name of each weighted sum.
set SEALED dimen 2;
# Its value when the ranges were proved.
param sealed_sum {(t,s) in SEALED};
# How far rounding may move it.
param sealed_within {(t,s) in SEALED};

check {t in PERIODS}: abs(sum {u in UNITS, b in BLOCKS[t,u]}
    unit_weight[u] * supply_size[t,u,b]
    - sealed_sum[t,'supply sizes']) <= sealed_within[t,'supply sizes'];  # Changed? Render again.
check {t in PERIODS}: abs(sum {u in UNITS, b in BLOCKS[t,u]}
    unit_weight[u] * supply_price[t,u,b]
    - sealed_sum[t,'supply prices']) <= sealed_within[t,'supply prices'];  # Changed? Render again.
check {t in PERIODS}: abs(sum {u in UNITS, b in BLOCKS[t,u]}
    unit_weight[u] * supply_size[t,u,b] * supply_price[t,u,b]
    - sealed_sum[t,'supply values']) <= sealed_within[t,'supply values'];  # Changed? Render again.
check {t in PERIODS}: abs(sum {c in CONSUMERS, b in CONSUMER_BLOCKS[c]: (t,c,b) in DEMAND}
    consumer_weight[c] * demand_size[t,c,b]
    - sealed_sum[t,'demand sizes']) <= sealed_within[t,'demand sizes'];  # Changed? Render again.
check {t in PERIODS}: abs(sum {c in CONSUMERS, b in CONSUMER_BLOCKS[c]: (t,c,b) in DEMAND}
    consumer_weight[c] * bid[t,c,b]
    - sealed_sum[t,'demand prices']) <= sealed_within[t,'demand prices'];  # Changed? Render again.
check {t in PERIODS}: abs(sum {c in CONSUMERS, b in CONSUMER_BLOCKS[c]: (t,c,b) in DEMAND}
    consumer_weight[c] * demand_size[t,c,b] * bid[t,c,b]
    - sealed_sum[t,'demand values']) <= sealed_within[t,'demand values'];  # Changed? Render again.
check: abs(card(PERIODS)
    - sealed_sum[0,'periods']) <= sealed_within[0,'periods'];  # Changed? Render again.
check: abs(sum {n in REFERENCE_BUSES} bus_weight[n]
    - sealed_sum[0,'references']) <= sealed_within[0,'references'];  # Changed? Render again.
check: abs(sum {u in UNITS} unit_weight[u] * (bus_weight[unit_bus[u]] + (if u in OWN_UNITS then 1))
    - sealed_sum[0,'unit buses']) <= sealed_within[0,'unit buses'];  # Changed? Render again.
check: abs(sum {c in CONSUMERS} consumer_weight[c] * bus_weight[consumer_bus[c]]
    - sealed_sum[0,'consumer buses']) <= sealed_within[0,'consumer buses'];  # Changed? Render again.
check: abs(sum {l in LINES} line_weight[l] * (bus_weight[from_bus[l]] + 2 * bus_weight[to_bus[l]])
    - sealed_sum[0,'line ends']) <= sealed_within[0,'line ends'];  # Changed? Render again.
check: abs(sum {l in LINES: susceptance[l] < Infinity} line_weight[l] * (1 + susceptance[l])
    - sealed_sum[0,'susceptance']) <= sealed_within[0,'susceptance'];  # Changed? Render again.
check: abs(sum {l in LINES: capacity[l] < Infinity} line_weight[l] * (1 + capacity[l])
    - sealed_sum[0,'capacity']) <= sealed_within[0,'capacity'];  # Changed? Render again.
check: abs(sum {u in UNITS: ramp_up[u] < Infinity} unit_weight[u] * (1 + ramp_up[u])
    - sealed_sum[0,'ramp_up']) <= sealed_within[0,'ramp_up'];  # Changed? Render again.
check: abs(sum {u in UNITS: ramp_down[u] < Infinity} unit_weight[u] * (1 + ramp_down[u])
    - sealed_sum[0,'ramp_down']) <= sealed_within[0,'ramp_down'];  # Changed? Render again.
check: abs(sum {(t,u) in RAMPS_UP} t * unit_weight[u]
    - sealed_sum[0,'RAMPS_UP']) <= sealed_within[0,'RAMPS_UP'];  # Changed? Render again.
check: abs(sum {(t,u) in RAMPS_DOWN} t * unit_weight[u]
    - sealed_sum[0,'RAMPS_DOWN']) <= sealed_within[0,'RAMPS_DOWN'];  # Changed? Render again.

end;
