# One hour of a pool with a PTDF network. A firm owns the generators in FIRM and chooses their `ask`.
set G; set FIRM within G; set D; set N; set L;
param gnode {G} symbolic in N;  param gmax {G} > 0;  param cost {G};
param dnode {D} symbolic in N;  param dmax {D} > 0;  param value {D};
param H {L, N} default 0;       param fmax {L} > 0;
param ask {g in G} default cost[g];

var p {G};
var q {D};

s.t. energy: sum {g in G} p[g] - sum {d in D} q[d] = 0;
s.t. line {l in L}: sum {g in G} H[l,gnode[g]] * p[g] - sum {d in D} H[l,dnode[d]] * q[d] <= fmax[l];
s.t. p_up {g in G}: p[g] <= gmax[g];
s.t. p_lo {g in G}: p[g] >= 0;
s.t. q_up {d in D}: q[d] <= dmax[d];
s.t. q_lo {d in D}: q[d] >= 0;

set p_COMPANY := (setof {g in FIRM} g);  # The company's part.

### The company's offers

# The lowest offer allowed.
param offer_floor default -Infinity;
# The highest offer allowed.
param offer_cap default Infinity;
# What the company asks for p.
var p_offer {g in G: g in p_COMPANY} >= offer_floor, <= offer_cap;

### The market's prices

# The price of energy, derived from it.
var energy_dual;
# The price of line, derived from it.
var line_dual {l in L} >= 0;
# The price of p_up, derived from it.
var p_up_dual {g in G} >= 0;
# The price of p_lo, derived from it.
var p_lo_dual {g in G} >= 0;
# The price of q_up, derived from it.
var q_up_dual {d in D} >= 0;
# The price of q_lo, derived from it.
var q_lo_dual {d in D} >= 0;

### Stationarity: no variable can move at a gain to the operator

# Stationarity in p, derived from the market.
subject to p_stationarity {g in G}:
  + (if g not in p_COMPANY then ask[g])  # From the cost.
  + (if g in p_COMPANY then p_offer[g])  # From the cost.
  - energy_dual  # From energy.
  + sum {l in L} H[l,gnode[g]] * line_dual[l]  # From line.
  + p_up_dual[g]  # From p_up.
  - p_lo_dual[g]  # From p_lo.
    = 0;
# Stationarity in q, derived from the market.
subject to q_stationarity {d in D}:
  - value[d]  # From the cost.
  + energy_dual  # From energy.
  - sum {l in L} H[l,dnode[d]] * line_dual[l]  # From line.
  + q_up_dual[d]  # From q_up.
  - q_lo_dual[d]  # From q_lo.
    = 0;

### Complementarity

# Derived from line: it has a price only while it binds. Its big-M values are proved for data.dat.
param line_binds_slack_m {l in L} default 0;  # The most that the slack can be.
param line_binds_dual_m {l in L} default 0;  # The most that the price can be.
# Whether the limit binds, where it can have a price.
var line_binds {l in L: line_binds_dual_m[l] > 0} binary;
# No slack if it binds.
subject to line_binds_slack_off {l in L: line_binds_dual_m[l] > 0}:
    fmax[l] - (sum {g in G} H[l,gnode[g]] * p[g] - sum {d in D} H[l,dnode[d]] * q[d]) <= line_binds_slack_m[l] * (1 - line_binds[l]);
# No price unless it binds.
subject to line_binds_dual_off {l in L}:
    line_dual[l] <= (if line_binds_dual_m[l] > 0 then line_binds_dual_m[l] * line_binds[l]);

# Derived from p_up: it has a price only while it binds. Its big-M values are proved for data.dat.
param p_up_binds_slack_m {g in G} default 0;  # The most that the slack can be.
param p_up_binds_dual_m {g in G} default 0;  # The most that the price can be.
# Whether the limit binds, where it can have a price.
var p_up_binds {g in G: p_up_binds_dual_m[g] > 0} binary;
# No slack if it binds.
subject to p_up_binds_slack_off {g in G: p_up_binds_dual_m[g] > 0}:
    gmax[g] - p[g] <= p_up_binds_slack_m[g] * (1 - p_up_binds[g]);
# No price unless it binds.
subject to p_up_binds_dual_off {g in G}:
    p_up_dual[g] <= (if p_up_binds_dual_m[g] > 0 then p_up_binds_dual_m[g] * p_up_binds[g]);

# Derived from p_lo: it has a price only while it binds. Its big-M values are proved for data.dat.
param p_lo_binds_slack_m {g in G} default 0;  # The most that the slack can be.
param p_lo_binds_dual_m {g in G} default 0;  # The most that the price can be.
# Whether the limit binds, where it can have a price.
var p_lo_binds {g in G: p_lo_binds_dual_m[g] > 0} binary;
# No slack if it binds.
subject to p_lo_binds_slack_off {g in G: p_lo_binds_dual_m[g] > 0}:
    p[g] <= p_lo_binds_slack_m[g] * (1 - p_lo_binds[g]);
# No price unless it binds.
subject to p_lo_binds_dual_off {g in G}:
    p_lo_dual[g] <= (if p_lo_binds_dual_m[g] > 0 then p_lo_binds_dual_m[g] * p_lo_binds[g]);

# Derived from q_up: it has a price only while it binds. Its big-M values are proved for data.dat.
param q_up_binds_slack_m {d in D} default 0;  # The most that the slack can be.
param q_up_binds_dual_m {d in D} default 0;  # The most that the price can be.
# Whether the limit binds, where it can have a price.
var q_up_binds {d in D: q_up_binds_dual_m[d] > 0} binary;
# No slack if it binds.
subject to q_up_binds_slack_off {d in D: q_up_binds_dual_m[d] > 0}:
    dmax[d] - q[d] <= q_up_binds_slack_m[d] * (1 - q_up_binds[d]);
# No price unless it binds.
subject to q_up_binds_dual_off {d in D}:
    q_up_dual[d] <= (if q_up_binds_dual_m[d] > 0 then q_up_binds_dual_m[d] * q_up_binds[d]);

# Derived from q_lo: it has a price only while it binds. Its big-M values are proved for data.dat.
param q_lo_binds_slack_m {d in D} default 0;  # The most that the slack can be.
param q_lo_binds_dual_m {d in D} default 0;  # The most that the price can be.
# Whether the limit binds, where it can have a price.
var q_lo_binds {d in D: q_lo_binds_dual_m[d] > 0} binary;
# No slack if it binds.
subject to q_lo_binds_slack_off {d in D: q_lo_binds_dual_m[d] > 0}:
    q[d] <= q_lo_binds_slack_m[d] * (1 - q_lo_binds[d]);
# No price unless it binds.
subject to q_lo_binds_dual_off {d in D}:
    q_lo_dual[d] <= (if q_lo_binds_dual_m[d] > 0 then q_lo_binds_dual_m[d] * q_lo_binds[d]);

### The company's objective

# It is paid the price of every constraint that it shares. By strong duality, that less its true cost is
# the welfare less the rents of everyone else.
maximize profit:
  - sum {g in G} ask[g] * p[g]  # The true cost.
  + sum {d in D} value[d] * q[d]  # The true cost.
  - sum {l in L: sum {g in G: g not in p_COMPANY and H[l,gnode[g]] <> 0} 1 > 0 or sum {d in D: H[l,dnode[d]] <> 0} 1 > 0} fmax[l] * line_dual[l]  # The rent of line.
  - sum {g in G: g not in p_COMPANY} gmax[g] * p_up_dual[g]  # The rent of p_up.
  - sum {d in D} dmax[d] * q_up_dual[d]  # The rent of q_up.
;
