# company: sold
# Zones joined by links, a rival's cyclic store, and a company with one scalar for each of its hours.
set T circular;  set Z = {'a', 'b'};
param demand {Z, T};  param steps integer = 3;
var sold {T} >= 0, <= 60;
var rival {Z, T, 1..steps} >= 0, <= 25;
var bought {z in Z, t in T} >= 0, <= demand[z,t];
var link {T} >= -20, <= 35;
var pump {T} >= -15, <= 15;
var lake {T} >= 0, <= 20;
minimize net_cost: sum {t in T} (14 * sold[t]
    + sum {z in Z} (sum {s in 1..steps} (if z = 'a' then 17 * s else 9 + 23 * s) * rival[z,t,s] - 100 * bought[z,t]));
s.t. zone {z in Z, t in T}:
    sum {s in 1..steps} rival[z,t,s] + (if z = 'a' then sold[t] - link[t] else link[t] - pump[t]) = bought[z,t];
s.t. water {t in T}: lake[next(t)] = lake[t] + pump[t];
data;
set T := 6 12 18;
param demand: 6 12 18 := a 30 55 80   b 20 60 95;
