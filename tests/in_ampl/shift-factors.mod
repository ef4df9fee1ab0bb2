# company: output['A1'], output['A2']
# Prices in yen for a kWh, and quantities in kW.
set Z;  set G;  set K := {'north-south', 'ring'};
param zone {G} symbolic;  param top {G};  param offer {G};  param load {Z};
param ptdf {K, Z} default 0;  param ram {K};  param voll = 40;
var output {g in G} >= 0;
var shed {Z} >= 0;
var injected {z in Z} = sum {g in G: zone[g] = z} output[g] + shed[z] - load[z];
var profit = sum {g in G} offer[g] * output[g];
minimize cost: profit + voll * sum {z in Z} shed[z];
s.t. output_max {g in G}: output[g] <= top[g];
s.t. system: sum {z in Z} injected[z] == 0;
s.t. flow {k in K}: ram[k] >= sum {z in Z} ptdf[k,z] * injected[z] >= -ram[k];
data;
set Z := east west south;
param: G: zone top offer := A1 east 900000 6.5   A2 west 400000 11   B1 west 700000 9.2   B2 south 500000 14.8   B3 east 300000 21;
param load := east 400000  west 600000  south 750000;
param ptdf (tr): 'north-south' ring := east 0.6 0.2   west 0.3 -0.35   south 0 0;
param ram := 'north-south' 260000  ring 150000;
end;
