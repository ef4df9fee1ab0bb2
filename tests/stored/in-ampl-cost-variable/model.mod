var p >= 0, <= 80; var r >= 0, <= 60; var q >= 0, <= 100; var z;

s.t. def_cost: z = 10*p + 30*r - 90*q;
s.t. balance: p + r = q;

### The company's offers

# The lowest offer allowed.
param offer_floor default -Infinity;
# The highest offer allowed.
param offer_cap default Infinity;
# Minus one where p buys, so that its offer is a bid.
param p_sells default 1;
# What the company asks for p.
var p_offer >= offer_floor, <= offer_cap;

### The market's prices

# The price of def_cost, derived from it.
var def_cost_dual;
# The price of balance, derived from it.
var balance_dual;
# The price of the lower bound of p, derived from it.
var p_min_dual >= 0;
# The price of the upper bound of p, derived from it.
var p_max_dual >= 0;
# The price of the lower bound of r, derived from it.
var r_min_dual >= 0;
# The price of the upper bound of r, derived from it.
var r_max_dual >= 0;
# The price of the lower bound of q, derived from it.
var q_min_dual >= 0;
# The price of the upper bound of q, derived from it.
var q_max_dual >= 0;

### Stationarity: no variable can move at a gain to the operator

# Stationarity in p, derived from the market.
subject to p_stationarity:
  + p_sells * p_offer  # From the cost.
  + 10 * def_cost_dual  # From def_cost.
  - balance_dual  # From balance.
  - p_min_dual  # From the lower bound of p.
  + p_max_dual  # From the upper bound of p.
    = 0;
# Stationarity in r, derived from the market.
subject to r_stationarity:
  + 30 * def_cost_dual  # From def_cost.
  - balance_dual  # From balance.
  - r_min_dual  # From the lower bound of r.
  + r_max_dual  # From the upper bound of r.
    = 0;
# Stationarity in q, derived from the market.
subject to q_stationarity:
  - 90 * def_cost_dual  # From def_cost.
  + balance_dual  # From balance.
  - q_min_dual  # From the lower bound of q.
  + q_max_dual  # From the upper bound of q.
    = 0;
# Stationarity in z, derived from the market.
subject to z_stationarity:
  + 1  # From the cost.
  - def_cost_dual  # From def_cost.
    = 0;

### Complementarity

# Derived from the lower bound of p: it has a price only while it binds. Its big-M values are proved for data.dat.
param p_min_binds_slack_m ;  # The most that the slack can be.
param p_min_binds_dual_m ;  # The most that the price can be.
# Whether the limit binds.
var p_min_binds  binary;
# No slack if it binds.
subject to p_min_binds_slack_off :
    p <= p_min_binds_slack_m * (1 - p_min_binds);
# No price unless it binds.
subject to p_min_binds_dual_off :
    p_min_dual <= p_min_binds_dual_m * p_min_binds;

# Derived from the upper bound of p: it has a price only while it binds. Its big-M values are proved for data.dat.
param p_max_binds_slack_m ;  # The most that the slack can be.
param p_max_binds_dual_m ;  # The most that the price can be.
# Whether the limit binds.
var p_max_binds  binary;
# No slack if it binds.
subject to p_max_binds_slack_off :
    80 - p <= p_max_binds_slack_m * (1 - p_max_binds);
# No price unless it binds.
subject to p_max_binds_dual_off :
    p_max_dual <= p_max_binds_dual_m * p_max_binds;

# Derived from the lower bound of r: it has a price only while it binds. Its big-M values are proved for data.dat.
param r_min_binds_slack_m ;  # The most that the slack can be.
param r_min_binds_dual_m ;  # The most that the price can be.
# Whether the limit binds.
var r_min_binds  binary;
# No slack if it binds.
subject to r_min_binds_slack_off :
    r <= r_min_binds_slack_m * (1 - r_min_binds);
# No price unless it binds.
subject to r_min_binds_dual_off :
    r_min_dual <= r_min_binds_dual_m * r_min_binds;

# Derived from the upper bound of r: it has a price only while it binds. Its big-M values are proved for data.dat.
param r_max_binds_slack_m ;  # The most that the slack can be.
param r_max_binds_dual_m ;  # The most that the price can be.
# Whether the limit binds.
var r_max_binds  binary;
# No slack if it binds.
subject to r_max_binds_slack_off :
    60 - r <= r_max_binds_slack_m * (1 - r_max_binds);
# No price unless it binds.
subject to r_max_binds_dual_off :
    r_max_dual <= r_max_binds_dual_m * r_max_binds;

# Derived from the lower bound of q: it has a price only while it binds. Its big-M values are proved for data.dat.
param q_min_binds_slack_m ;  # The most that the slack can be.
param q_min_binds_dual_m ;  # The most that the price can be.
# Whether the limit binds.
var q_min_binds  binary;
# No slack if it binds.
subject to q_min_binds_slack_off :
    q <= q_min_binds_slack_m * (1 - q_min_binds);
# No price unless it binds.
subject to q_min_binds_dual_off :
    q_min_dual <= q_min_binds_dual_m * q_min_binds;

# Derived from the upper bound of q: it has a price only while it binds. Its big-M values are proved for data.dat.
param q_max_binds_slack_m ;  # The most that the slack can be.
param q_max_binds_dual_m ;  # The most that the price can be.
# Whether the limit binds.
var q_max_binds  binary;
# No slack if it binds.
subject to q_max_binds_slack_off :
    100 - q <= q_max_binds_slack_m * (1 - q_max_binds);
# No price unless it binds.
subject to q_max_binds_dual_off :
    q_max_dual <= q_max_binds_dual_m * q_max_binds;

### The company's objective

# It is paid the price of every constraint that it shares. By strong duality, that less its true cost is
# the welfare less the rents of everyone else.
maximize profit:
  - z  # The true cost.
  - 60 * r_max_dual  # The rent of the upper bound of r.
  - 100 * q_max_dual  # The rent of the upper bound of q.
;
