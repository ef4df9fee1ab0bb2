# company: {i in MINE, t in 1..T} e[i,t] | {i in MINE, t in 1..T} r[i,t]
param T integer > 0;
set I;  set MINE within I;
param cap {I};  param ce {I};  param cr {I};  param rmax {I};  param D {1..T};  param R {t in 1..T} := 0.25 * D[t];
var e {I, 1..T} >= 0;
var r {i in I, 1..T} >= 0, <= rmax[i];
var lost {1..T} >= 0;
var short {1..T} >= 0;
minimize total: sum {i in I, t in 1..T} (ce[i] * e[i,t] + cr[i] * r[i,t]) + sum {t in 1..T} (150 * lost[t] + 80 * short[t]);
energy {t in 1..T}: sum {i in I} e[i,t] + lost[t] >= D[t];
spinning {t in 1..T}: sum {i in I} r[i,t] + short[t] >= R[t];
room {i in I, t in 1..T}: e[i,t] + r[i,t] <= cap[i];
data;
param T = 2;
set MINE := a;
param: I: cap ce cr rmax := a 80 10 1 25   b 70 28 6 20   c 50 61 19 30;
param D := 1 95  2 140;
