function mpc = network
% A made-up network of five buses.
mpc.version = '2';
mpc.baseMVA = 100;

%	bus	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1.1	0.9;
	2	2	60	0	0	0	1	1	0	230	1	1.1	0.9;
	3	1	140	0	0	0	1	1	0	230	1	1.1	0.9;
	4	2	110	0	0	0	1	1	0	230	1	1.1	0.9;
	5	1	40	0	0	0	1	1	0	230	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	0	0	1	100	1	200	40;
	2	0	0	0	0	1	100	1	160	0;
	4	0	0	0	0	1	100	1	240	0;
];

%	from	to	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0	0.05	0	150	0	0	0	0	1	-360	360;
	1	3	0	0.08	0	120	0	0	0	0	1	-360	360;
	2	3	0	0.10	0	100	0	0	0	0	1	-360	360;
	3	4	0	0.04	0	0	0	0	0	0	1	-360	360;
	4	5	0	0.10	0	80	0	0	1.25	0	1	-360	360;
	2	5	0	0.20	0	60	0	0	0	0	1	-360	360;
];

%	model	startup	shutdown	n	coefficients or points
mpc.gencost = [
	2	0	0	3	0.02	12	0	0	0	0;
	1	0	0	3	0	0	100	2200	160	4000;
	2	0	0	3	0.05	35	0	0	0	0;
];
