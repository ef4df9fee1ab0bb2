# company: {t in HOURS} (gen['Own',t], charge[t], discharge[t], level[t])
set HOURS ordered;
set PLANTS;
param size {PLANTS};  param mc {PLANTS};  param ramp {PLANTS} default Infinity;
param need {HOURS};  param eta in (0,1] default 0.9;
var gen {p in PLANTS, HOURS} >= 0, <= size[p];
var served {t in HOURS} >= 0, <= need[t];
var charge {HOURS} >= 0, <= 20;
var discharge {HOURS} >= 0, <= 20;
var level {HOURS} >= 0, <= 30;
maximize surplus: sum {t in HOURS} (90 * served[t] - sum {p in PLANTS} mc[p] * gen[p,t] - discharge[t]);
subject to clearing {t in HOURS}: served[t] + charge[t] = discharge[t] + sum {p in PLANTS} gen[p,t];
subject to carried {t in HOURS}:
    level[t] = (if t = first(HOURS) then 5 else level[prev(t)]) + eta * charge[t] - discharge[t];
subject to rising {p in PLANTS, t in HOURS: ord(t) > 1}: gen[p,t] - gen[p,prev(t,HOURS)] <= ramp[p];
data;
set HOURS := night noon evening;
param: PLANTS: size mc ramp := Own 40 15 .   Base 70 8 25   Peak 60 55 .;
param need := night 45  noon 100  evening 150;
