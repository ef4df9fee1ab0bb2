# DO NOT EDIT THE MARKET DATA IN data.dat. Its ranges and big-M values are proved for this very market, and on
# another they can cut off the optimum silently. The checks at the end of model.mod stop such a run.
# Change the case's tables and run `pricemaker render` again, or use `--form mpec`, which takes any data.
# (34) The company's best offers as a MILP: each complementarity pair has a binary and two big-M values.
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

# MW, in either direction.
param battery_power;
# MWh.
param battery_energy;
# MW that a rival's battery in the city takes in.
var mw_charged {t in PERIODS} >= 0, <= battery_power;
# MW that it gives back.
var mw_discharged {t in PERIODS} >= 0, <= battery_power;
# MWh that it holds at the end of an hour.
var energy_held {t in PERIODS} >= 0, <= battery_energy;
# (3) What enters a bus leaves it.
subject to balance {t in PERIODS, n in BUSES}:
    sum {u in UNITS_AT[n], b in BLOCKS[t,u]} output[t,u,b]
  - sum {c in CONSUMERS_AT[n], b in CONSUMER_BLOCKS[c]: (t,c,b) in DEMAND} consumption[t,c,b]
  + (if n = 'City' then mw_discharged[t] - mw_charged[t])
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
# The battery starts empty.
subject to energy_carried {t in PERIODS}: energy_held[t] = (if t > 1 then energy_held[t-1]) + mw_charged[t] - mw_discharged[t];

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
# The price of the lower bound of mw_charged, derived from it.
var mw_charged_min_dual {t in PERIODS} >= 0;
# The price of the upper bound of mw_charged, derived from it.
var mw_charged_max_dual {t in PERIODS} >= 0;
# The price of the lower bound of mw_discharged, derived from it.
var mw_discharged_min_dual {t in PERIODS} >= 0;
# The price of the upper bound of mw_discharged, derived from it.
var mw_discharged_max_dual {t in PERIODS} >= 0;
# The price of the lower bound of energy_held, derived from it.
var energy_held_min_dual {t in PERIODS} >= 0;
# The price of the upper bound of energy_held, derived from it.
var energy_held_max_dual {t in PERIODS} >= 0;
# The price of energy_carried, derived from it.
var energy_carried_dual {t in PERIODS};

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
param line_full_slack_m {t in PERIODS, l in LIMITED_LINES};  # The most that the slack can be.
param line_full_dual_m {t in PERIODS, l in LIMITED_LINES};  # The most that the price can be.
# (26) Whether the limit binds.
var line_full {t in PERIODS, l in LIMITED_LINES} binary;
# (26) No slack if it binds.
subject to line_full_slack_off {t in PERIODS, l in LIMITED_LINES}:
    capacity[l] - flow[t,l] <= line_full_slack_m[t,l] * (1 - line_full[t,l]);
# (26) No price unless it binds.
subject to line_full_dual_off {t in PERIODS, l in LIMITED_LINES}:
    flow_max_dual[t,l] <= line_full_dual_m[t,l] * line_full[t,l];

# (22) A line's backward limit has a price only while the line is full that way.
param line_full_back_slack_m {t in PERIODS, l in LIMITED_LINES};  # The most that the slack can be.
param line_full_back_dual_m {t in PERIODS, l in LIMITED_LINES};  # The most that the price can be.
# (26) Whether the limit binds.
var line_full_back {t in PERIODS, l in LIMITED_LINES} binary;
# (26) No slack if it binds.
subject to line_full_back_slack_off {t in PERIODS, l in LIMITED_LINES}:
    capacity[l] + flow[t,l] <= line_full_back_slack_m[t,l] * (1 - line_full_back[t,l]);
# (26) No price unless it binds.
subject to line_full_back_dual_off {t in PERIODS, l in LIMITED_LINES}:
    flow_min_dual[t,l] <= line_full_back_dual_m[t,l] * line_full_back[t,l];

# (23) The highest angle has a price only while it is reached.
param angle_high_slack_m {t in PERIODS, n in BUSES};  # The most that the slack can be.
param angle_high_dual_m {t in PERIODS, n in BUSES};  # The most that the price can be.
# (26) Whether the limit binds.
var angle_high {t in PERIODS, n in BUSES} binary;
# (26) No slack if it binds.
subject to angle_high_slack_off {t in PERIODS, n in BUSES}:
    angle_limit - angle[t,n] <= angle_high_slack_m[t,n] * (1 - angle_high[t,n]);
# (26) No price unless it binds.
subject to angle_high_dual_off {t in PERIODS, n in BUSES}:
    angle_max_dual[t,n] <= angle_high_dual_m[t,n] * angle_high[t,n];

# (23) The lowest angle has a price only while it is reached.
param angle_low_slack_m {t in PERIODS, n in BUSES};  # The most that the slack can be.
param angle_low_dual_m {t in PERIODS, n in BUSES};  # The most that the price can be.
# (26) Whether the limit binds.
var angle_low {t in PERIODS, n in BUSES} binary;
# (26) No slack if it binds.
subject to angle_low_slack_off {t in PERIODS, n in BUSES}:
    angle_limit + angle[t,n] <= angle_low_slack_m[t,n] * (1 - angle_low[t,n]);
# (26) No price unless it binds.
subject to angle_low_dual_off {t in PERIODS, n in BUSES}:
    angle_min_dual[t,n] <= angle_low_dual_m[t,n] * angle_low[t,n];

# (24) A ramp up has a price only while the unit rises at full speed.
param rising_slack_m {(t,u) in RAMPS_UP};  # The most that the slack can be.
param rising_dual_m {(t,u) in RAMPS_UP};  # The most that the price can be.
# (26) Whether the limit binds.
var rising {(t,u) in RAMPS_UP} binary;
# (26) No slack if it binds.
subject to rising_slack_off {(t,u) in RAMPS_UP}:
    ramp_up[u] - sum {b in BLOCKS[t,u]} output[t,u,b] + sum {b in BLOCKS[t-1,u]} output[t-1,u,b] <= rising_slack_m[t,u] * (1 - rising[t,u]);
# (26) No price unless it binds.
subject to rising_dual_off {(t,u) in RAMPS_UP}:
    rise_max_dual[t,u] <= rising_dual_m[t,u] * rising[t,u];

# (25) A ramp down has a price only while the unit falls at full speed.
param falling_slack_m {(t,u) in RAMPS_DOWN};  # The most that the slack can be.
param falling_dual_m {(t,u) in RAMPS_DOWN};  # The most that the price can be.
# (26) Whether the limit binds.
var falling {(t,u) in RAMPS_DOWN} binary;
# (26) No slack if it binds.
subject to falling_slack_off {(t,u) in RAMPS_DOWN}:
    ramp_down[u] + sum {b in BLOCKS[t,u]} output[t,u,b] - sum {b in BLOCKS[t-1,u]} output[t-1,u,b] <= falling_slack_m[t,u] * (1 - falling[t,u]);
# (26) No price unless it binds.
subject to falling_dual_off {(t,u) in RAMPS_DOWN}:
    fall_max_dual[t,u] <= falling_dual_m[t,u] * falling[t,u];
# Stationarity in mw_charged, derived from the market.
subject to mw_charged_stationarity {t in PERIODS}:
  + (if 'City' in BUSES then price[t,'City'])  # From balance.
  + energy_carried_dual[t]  # From energy_carried.
  - mw_charged_min_dual[t]  # From the lower bound of mw_charged.
  + mw_charged_max_dual[t]  # From the upper bound of mw_charged.
    = 0;
# Stationarity in mw_discharged, derived from the market.
subject to mw_discharged_stationarity {t in PERIODS}:
  - (if 'City' in BUSES then price[t,'City'])  # From balance.
  - energy_carried_dual[t]  # From energy_carried.
  + 5  # From the cost.
  - mw_discharged_min_dual[t]  # From the lower bound of mw_discharged.
  + mw_discharged_max_dual[t]  # From the upper bound of mw_discharged.
    = 0;
# Stationarity in energy_held, derived from the market.
subject to energy_held_stationarity {t in PERIODS}:
  - energy_carried_dual[t]  # From energy_carried.
  + (if t + 1 in PERIODS and t + 1 > 1 then energy_carried_dual[t+1])  # From energy_carried.
  - energy_held_min_dual[t]  # From the lower bound of energy_held.
  + energy_held_max_dual[t]  # From the upper bound of energy_held.
    = 0;
# Derived from the lower bound of mw_charged: it has a price only while it binds.
param mw_charged_min_binds_slack_m {t in PERIODS};  # The most that the slack can be.
param mw_charged_min_binds_dual_m {t in PERIODS};  # The most that the price can be.
# (26) Whether the limit binds.
var mw_charged_min_binds {t in PERIODS} binary;
# (26) No slack if it binds.
subject to mw_charged_min_binds_slack_off {t in PERIODS}:
    mw_charged[t] <= mw_charged_min_binds_slack_m[t] * (1 - mw_charged_min_binds[t]);
# (26) No price unless it binds.
subject to mw_charged_min_binds_dual_off {t in PERIODS}:
    mw_charged_min_dual[t] <= mw_charged_min_binds_dual_m[t] * mw_charged_min_binds[t];
# Derived from the upper bound of mw_charged: it has a price only while it binds.
param mw_charged_max_binds_slack_m {t in PERIODS};  # The most that the slack can be.
param mw_charged_max_binds_dual_m {t in PERIODS};  # The most that the price can be.
# (26) Whether the limit binds.
var mw_charged_max_binds {t in PERIODS} binary;
# (26) No slack if it binds.
subject to mw_charged_max_binds_slack_off {t in PERIODS}:
    battery_power - mw_charged[t] <= mw_charged_max_binds_slack_m[t] * (1 - mw_charged_max_binds[t]);
# (26) No price unless it binds.
subject to mw_charged_max_binds_dual_off {t in PERIODS}:
    mw_charged_max_dual[t] <= mw_charged_max_binds_dual_m[t] * mw_charged_max_binds[t];
# Derived from the lower bound of mw_discharged: it has a price only while it binds.
param mw_discharged_min_binds_slack_m {t in PERIODS};  # The most that the slack can be.
param mw_discharged_min_binds_dual_m {t in PERIODS};  # The most that the price can be.
# (26) Whether the limit binds.
var mw_discharged_min_binds {t in PERIODS} binary;
# (26) No slack if it binds.
subject to mw_discharged_min_binds_slack_off {t in PERIODS}:
    mw_discharged[t] <= mw_discharged_min_binds_slack_m[t] * (1 - mw_discharged_min_binds[t]);
# (26) No price unless it binds.
subject to mw_discharged_min_binds_dual_off {t in PERIODS}:
    mw_discharged_min_dual[t] <= mw_discharged_min_binds_dual_m[t] * mw_discharged_min_binds[t];
# Derived from the upper bound of mw_discharged: it has a price only while it binds.
param mw_discharged_max_binds_slack_m {t in PERIODS};  # The most that the slack can be.
param mw_discharged_max_binds_dual_m {t in PERIODS};  # The most that the price can be.
# (26) Whether the limit binds.
var mw_discharged_max_binds {t in PERIODS} binary;
# (26) No slack if it binds.
subject to mw_discharged_max_binds_slack_off {t in PERIODS}:
    battery_power - mw_discharged[t] <= mw_discharged_max_binds_slack_m[t] * (1 - mw_discharged_max_binds[t]);
# (26) No price unless it binds.
subject to mw_discharged_max_binds_dual_off {t in PERIODS}:
    mw_discharged_max_dual[t] <= mw_discharged_max_binds_dual_m[t] * mw_discharged_max_binds[t];
# Derived from the lower bound of energy_held: it has a price only while it binds.
param energy_held_min_binds_slack_m {t in PERIODS};  # The most that the slack can be.
param energy_held_min_binds_dual_m {t in PERIODS};  # The most that the price can be.
# (26) Whether the limit binds.
var energy_held_min_binds {t in PERIODS} binary;
# (26) No slack if it binds.
subject to energy_held_min_binds_slack_off {t in PERIODS}:
    energy_held[t] <= energy_held_min_binds_slack_m[t] * (1 - energy_held_min_binds[t]);
# (26) No price unless it binds.
subject to energy_held_min_binds_dual_off {t in PERIODS}:
    energy_held_min_dual[t] <= energy_held_min_binds_dual_m[t] * energy_held_min_binds[t];
# Derived from the upper bound of energy_held: it has a price only while it binds.
param energy_held_max_binds_slack_m {t in PERIODS};  # The most that the slack can be.
param energy_held_max_binds_dual_m {t in PERIODS};  # The most that the price can be.
# (26) Whether the limit binds.
var energy_held_max_binds {t in PERIODS} binary;
# (26) No slack if it binds.
subject to energy_held_max_binds_slack_off {t in PERIODS}:
    battery_energy - energy_held[t] <= energy_held_max_binds_slack_m[t] * (1 - energy_held_max_binds[t]);
# (26) No price unless it binds.
subject to energy_held_max_binds_dual_off {t in PERIODS}:
    energy_held_max_dual[t] <= energy_held_max_binds_dual_m[t] * energy_held_max_binds[t];

### Offers, and the conditions under which the operator takes a block

# The lowest offer allowed, per MWh.
param offer_floor default -Infinity;
# The highest offer allowed, per MWh.
param offer_cap default Infinity;
# (1) What the company asks for each of its blocks, per MWh.
var offer {(t,u,b) in OWN_SUPPLY} >= offer_floor, <= offer_cap;

# The rent per MW of a supply block that is fully used.
var output_max_dual {(t,u,b) in SUPPLY} >= 0;
# By how much an unused supply block is too dear.
var output_min_dual {(t,u,b) in SUPPLY} >= 0;
# The surplus per MW of a demand block that is fully served.
var consumption_max_dual {(t,c,b) in DEMAND} >= 0;
# By how much an unserved demand block bids too little.
var consumption_min_dual {(t,c,b) in DEMAND} >= 0;

# (12)-(16) Stationarity in a supply block, the company's or a rival's.
subject to output_stationarity {(t,u,b) in SUPPLY}:
    (if u in OWN_UNITS then offer[t,u,b] else supply_price[t,u,b])
  - price[t,unit_bus[u]] + output_max_dual[t,u,b] - output_min_dual[t,u,b]
  + (if u in LINKED_UNITS then link_value[t,u]) = 0;

# (17) Stationarity in a demand block.
subject to consumption_stationarity {(t,c,b) in DEMAND}:
    price[t,consumer_bus[c]] - bid[t,c,b] + consumption_max_dual[t,c,b] - consumption_min_dual[t,c,b] = 0;

# (19), (20) A supply block earns a rent only while it is fully used.
param supply_full_slack_m {(t,u,b) in SUPPLY};  # The most that the slack can be.
param supply_full_dual_m {(t,u,b) in SUPPLY};  # The most that the price can be.
# (26) Whether the limit binds.
var supply_full {(t,u,b) in SUPPLY} binary;
# (26) No slack if it binds.
subject to supply_full_slack_off {(t,u,b) in SUPPLY}:
    supply_size[t,u,b] - output[t,u,b] <= supply_full_slack_m[t,u,b] * (1 - supply_full[t,u,b]);
# (26) No price unless it binds.
subject to supply_full_dual_off {(t,u,b) in SUPPLY}:
    output_max_dual[t,u,b] <= supply_full_dual_m[t,u,b] * supply_full[t,u,b];

# (19), (20) A supply block that is too dear is not used.
param supply_idle_slack_m {(t,u,b) in SUPPLY};  # The most that the slack can be.
param supply_idle_dual_m {(t,u,b) in SUPPLY};  # The most that the price can be.
# (26) Whether the limit binds.
var supply_idle {(t,u,b) in SUPPLY} binary;
# (26) No slack if it binds.
subject to supply_idle_slack_off {(t,u,b) in SUPPLY}:
    output[t,u,b] <= supply_idle_slack_m[t,u,b] * (1 - supply_idle[t,u,b]);
# (26) No price unless it binds.
subject to supply_idle_dual_off {(t,u,b) in SUPPLY}:
    output_min_dual[t,u,b] <= supply_idle_dual_m[t,u,b] * supply_idle[t,u,b];

# (21) A demand block has a surplus only while it is fully served.
param demand_full_slack_m {(t,c,b) in DEMAND};  # The most that the slack can be.
param demand_full_dual_m {(t,c,b) in DEMAND};  # The most that the price can be.
# (26) Whether the limit binds.
var demand_full {(t,c,b) in DEMAND} binary;
# (26) No slack if it binds.
subject to demand_full_slack_off {(t,c,b) in DEMAND}:
    demand_size[t,c,b] - consumption[t,c,b] <= demand_full_slack_m[t,c,b] * (1 - demand_full[t,c,b]);
# (26) No price unless it binds.
subject to demand_full_dual_off {(t,c,b) in DEMAND}:
    consumption_max_dual[t,c,b] <= demand_full_dual_m[t,c,b] * demand_full[t,c,b];

# (21) A demand block that bids too little is not served.
param demand_idle_slack_m {(t,c,b) in DEMAND};  # The most that the slack can be.
param demand_idle_dual_m {(t,c,b) in DEMAND};  # The most that the price can be.
# (26) Whether the limit binds.
var demand_idle {(t,c,b) in DEMAND} binary;
# (26) No slack if it binds.
subject to demand_idle_slack_off {(t,c,b) in DEMAND}:
    consumption[t,c,b] <= demand_idle_slack_m[t,c,b] * (1 - demand_idle[t,c,b]);
# (26) No price unless it binds.
subject to demand_idle_dual_off {(t,c,b) in DEMAND}:
    consumption_min_dual[t,c,b] <= demand_idle_dual_m[t,c,b] * demand_idle[t,c,b];

### The company's objective

# (1), (27)-(33) Revenue at the market's prices less cost. Strong duality makes it linear: it is the
# welfare at the company's true cost, less the rents of everyone else.
maximize profit:
    sum {(t,c,b) in DEMAND} bid[t,c,b] * consumption[t,c,b]
  - sum {(t,u,b) in SUPPLY} supply_price[t,u,b] * output[t,u,b]
  - sum {(t,u,b) in RIVAL_SUPPLY} supply_size[t,u,b] * output_max_dual[t,u,b]
  - sum {(t,c,b) in DEMAND} demand_size[t,c,b] * consumption_max_dual[t,c,b]
  - sum {(t,u) in RAMPS_UP: u not in OWN_UNITS} ramp_up[u] * rise_max_dual[t,u]
  - sum {(t,u) in RAMPS_DOWN: u not in OWN_UNITS} ramp_down[u] * fall_max_dual[t,u]
  - sum {t in PERIODS} 5 * mw_discharged[t]  # The operator's cost.
  - sum {t in PERIODS} battery_power * mw_charged_max_dual[t]  # The rent of the upper bound of mw_charged.
  - sum {t in PERIODS} battery_power * mw_discharged_max_dual[t]  # The rent of the upper bound of mw_discharged.
  - sum {t in PERIODS} battery_energy * energy_held_max_dual[t]  # The rent of the upper bound of energy_held.
  - sum {t in PERIODS, l in LIMITED_LINES} capacity[l] * (flow_max_dual[t,l] + flow_min_dual[t,l])
  - sum {t in PERIODS, n in BUSES} angle_limit * (angle_max_dual[t,n] + angle_min_dual[t,n]);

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
check: abs((if offer_floor <> -Infinity then offer_floor)
    - sealed_sum[0,'offer_floor']) <= sealed_within[0,'offer_floor'];  # Changed? Render again.
check: abs((if offer_cap <> Infinity then offer_cap)
    - sealed_sum[0,'offer_cap']) <= sealed_within[0,'offer_cap'];  # Changed? Render again.

# The value of battery_power when the ranges were proved.
param battery_power_sealed;
check: battery_power = battery_power_sealed;  # Changed? Render again.

# The value of battery_energy when the ranges were proved.
param battery_energy_sealed;
check: battery_energy = battery_energy_sealed;  # Changed? Render again.

end;
