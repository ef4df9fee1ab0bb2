# The day-ahead market: the operator's linear program.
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

# What the company asks for each of its blocks, per MWh.
param offer {(t,u,b) in OWN_SUPPLY};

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

### The operator's objective

# (2) Offered cost less the value bid: the negative of declared welfare.
minimize declared_cost:
    sum {(t,u,b) in OWN_SUPPLY} offer[t,u,b] * output[t,u,b]
  + sum {(t,u,b) in RIVAL_SUPPLY} supply_price[t,u,b] * output[t,u,b]
  - sum {(t,c,b) in DEMAND} bid[t,c,b] * consumption[t,c,b];

end;
