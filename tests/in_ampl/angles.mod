# company: {g in GEN: owner[g] = 'Acme'} pg[g]
/* A DC optimal power flow that maximises welfare. Lines are pairs of buses. */
set BUSES;
set LINES within BUSES cross BUSES;
set GEN;
set DEMAND;
param x {LINES} > 0;  param rating {LINES};
param at {GEN} symbolic in BUSES;  param owner {GEN} symbolic;
param pmin {GEN} default 0;  param pmax {GEN};  param price {GEN};
param site {DEMAND} symbolic in BUSES;  param wanted {DEMAND};  param worth {DEMAND};

var pg {g in GEN} >= pmin[g], <= pmax[g];
var pd {d in DEMAND} in [0, wanted[d]];
var theta {BUSES} >= -3.14, <= 3.14, := 0;
var f {(i,j) in LINES} = 100 * (theta[i] - theta[j]) / x[i,j];

maximize welfare: sum {d in DEMAND} worth[d] * pd[d] - sum {g in GEN} price[g] * pg[g] + 1000;
subject to balance {i in BUSES}:
    sum {g in GEN: at[g] = i} pg[g] + sum {(j,i) in LINES} f[j,i]
  = sum {d in DEMAND: site[d] = i} pd[d] + sum {(i,j) in LINES} f[i,j];
subject to thermal {(i,j) in LINES}: -rating[i,j] <= f[i,j] <= rating[i,j];
subject to slack: theta[1] = 0;

data;
set BUSES := 1 2 3 4;
param: LINES: x rating := 1 2 0.1 70   2 3 0.2 40   1 3 0.15 55   3 4 0.1 Infinity;
param: GEN: at owner pmin pmax price :=
  coal 1 Acme 0 90 12   gas 3 Acme 0 40 35   lignite 2 Rival 10 50 18   oil 4 Rival 0 60 72   wind 1 Rival 0 20 0;
param: DEMAND: site wanted worth := city 3 110 120   mill 4 30 60   farm 2 25 45;
option solver highs;
solve;
display pg, theta;
for {i in BUSES} { printf "%g\n", balance[i].dual; }
