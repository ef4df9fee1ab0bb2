var p >= 0, <= 80; var r >= 0, <= 60; var q >= 0, <= 100; var z;
minimize obj: z;
s.t. def_cost: z = 10*p + 30*r - 90*q;
s.t. balance: p + r = q;
