"""Daily offers under the defaults: what the files cannot say is asked for, and what they can say is taken."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import FAULTS, table
from plants import broken, fleet, history

import pricemaker as pm
from pricemaker.case.files import load_fleet
from pricemaker.past_days.day import day_to_come
from pricemaker.past_days.fleet import fleet_of
from pricemaker.past_days.reading import read_history

CURVES, _ = history(days=4)
SUPPLY = "unit,block,quantity,price\nCoal,1,150,25\nGas,1,120,42"
FLEET = fleet("unit,bus,owner\nCoal,Z,us\nGas,Z,us", SUPPLY)
MIDNIGHT = FAULTS / "offers" / "midnight"


def offer(days=CURVES, case=FLEET, **options):
    return pm.offer(days, **{"fleet": case, "own_offers": "none", "jobs": 1} | options)


def in_every_period(steps):
    return CURVES[["date", "period"]].drop_duplicates().merge(table(steps), how="cross")


def path(offers, unit, floor=-100, periods=12):
    steps = offers[offers["unit"] == unit]
    sums = (rows.groupby("period")["quantity"].sum() for rows in (steps[steps["price"] <= floor], steps))
    return [each.reindex(range(1, periods + 1), fill_value=0.0).to_numpy() for each in sums]


class TestOwnOffers:
    OWN = in_every_period("side,price,MW\nsupply,25,150\nsupply,42,120\ndemand,70,90")
    PUBLISHED = pd.concat([CURVES, OWN])

    @pytest.mark.parametrize("command", [pm.offer, pm.backtest, pm.clear])
    def test_curves_do_not_say_whether_the_fleet_is_in_them(self, command):
        with pytest.raises(pm.InputError, match="--own-offers FILE, or --own-offers none"):
            command(self.PUBLISHED, fleet=FLEET)

    def test_its_offers_and_its_bids_are_taken_out(self):
        gains = [
            offer(days, own_offers=own).summary["expected_gain"]
            for days, own in ((CURVES, "none"), (self.PUBLISHED, self.OWN), (self.PUBLISHED, "none"))
        ]
        assert gains[1] == pytest.approx(gains[0]) != gains[2]

    def test_clear_takes_them_out_too(self, run):
        self.PUBLISHED.to_csv("all.csv", index=False), self.OWN.to_csv("own.csv", index=False)
        pm.save_case(FLEET, "fleet")
        run("clear", "all.csv", "--fleet", "fleet", "--own-offers", "own.csv", "--date", "2025-05-02", "--out", "day")
        alone = pm.clear(CURVES, fleet=FLEET, own_offers="none", date="2025-05-02")
        assert pm.load_result("day").profit == pytest.approx(alone.profit)


@pytest.mark.parametrize(("stated", "is_kept"), [(None, True), (True, False)])
def test_the_offers_keep_the_ramps_unless_the_fleet_says_that_the_operator_does(stated, is_kept):
    units = "unit,bus,owner,ramp_up,ramp_down\nCoal,Z,us,10,10\nGas,Z,us,15,15"
    pm.save_case(fleet(units, SUPPLY, operator_keeps_limits=stated), "fleet")
    result = offer(case="fleet")
    faults = [broken(unit, *path(result.offers, unit["unit"]), hours=2) for unit in table(units).to_dict("records")]
    assert (faults == [[], []]) == is_kept
    assert result.summary["gain_over"] == ("a price taker's plan" if is_kept else "cost")


class TestZones:
    TWO = pd.concat([CURVES.assign(zone="Z"), CURVES.assign(zone="Far", MW=5 * CURVES["MW"])])

    def test_whether_they_share_a_price_is_asked(self):
        with pytest.raises(pm.InputError, match="--zones merged .* or --zones own"):
            offer(self.TWO)
        own, merged = (offer(self.TWO, zones=zones).summary["expected_gain"] for zones in ("own", "merged"))
        assert own == offer().summary["expected_gain"] > 2 * merged

    def test_a_fleet_in_two_zones_has_none_of_its_own(self):
        apart = FLEET.replace(units=FLEET.units.assign(bus=["Z", "Far"]))
        with pytest.raises(pm.InputError, match="stands in Far and Z, which have their own prices"):
            offer(self.TWO, apart, zones="own")


@pytest.mark.parametrize("change", ["availability", "supply", "contracts"])
def test_days_whose_fleets_differ_do_not_say_which_is_tomorrows(change):
    *days, last = (day.case for day in read_history(["history"], None).days[:3])
    changed = {
        "availability": table("unit,factor\nCoal,0"),
        "supply": last.supply.assign(price=last.supply["price"] + 1),
        "contracts": table("bus,quantity,price\nZone,100,50"),
    }
    with pytest.raises(pm.InputError, match="on 2025-03-05 differ from those on 2025-03-04.* --fleet"):
        pm.offer([*days, last.replace(**{change: changed[change]})])
    assert len(pm.offer([*days, last.replace(supply=last.supply[::-1])], time_limit=1e-3).offers)


def test_a_company_of_another_name_is_the_fleet_or_a_rival_only_if_that_is_stated():
    days = [day.case for day in read_history(["history"], None).days[:3]]
    other = fleet("unit,bus,owner\nNew,Zone,us", "unit,block,quantity,price\nNew,1,50,20", 24).replace(period_hours=1)
    with pytest.raises(pm.InputError, match="would count as a rival's.* --own-offers none"):
        pm.offer(days, fleet=other)
    assert set(pm.offer(days, fleet=other, own_offers="none", time_limit=1e-3).offers["unit"]) == {"New"}


class TestJepx:
    HEAD = "電力受渡日,商品コード,入札価格(円/kWh),売入札量累積(MW),買入札量累積(MW),分断エリア連番"
    UNITS = "unit,bus,owner,min_stable_output,start_cost,initial_output\nCoal,{},us,100,100000,100"

    def files(self, is_alone=lambda t: False):
        """The system clears at 12 yen, Tokyo's group at 14, and Kyushu's at 2. Where it is alone, it has no curves."""
        curves, areas = [self.HEAD], ["電力受渡日,商品コード,エリアグループ,分断エリア連番"]
        prices = ["受渡日,時刻コード,システムプライス(円/kWh),エリアプライス東京(円/kWh),エリアプライス九州(円/kWh)"]
        for t in range(1, 49):
            groups = [("", "システムプライス", 12, 2), ("0", "東北・東京", 14, 1), ("1", "中国・九州", 2, 1)]
            for number, names, price, size in groups[: 3 - is_alone(t)]:
                points = [(0.01, 1000, 3000), (price, 9000, 3000), (999.99, 9000, 3000), (999.99, 9000, 0)]
                curves += [f"20250501,{t},{p},{size * sold},{size * bought},{number}" for p, sold, bought in points]
                areas.append(f"20250501,{t},{names},{number}")
            prices.append(f"2025/05/01,{t},12.00,14.00,2.00")
        for name, lines in (("curves.csv", curves), ("areas.csv", areas), ("prices.csv", prices)):
            Path(name).write_text("\n".join(lines), "cp932")
        return ["curves.csv", "areas.csv"]

    def plant(self, bus, cost=8000, **settings):
        supply = f"unit,block,quantity,price\nCoal,1,200,{cost}"
        return fleet(self.UNITS.format(bus), supply, 48, **{"offer_floor": None, "offer_cap": None} | settings)

    @pytest.mark.parametrize(
        ("bus", "zones", "price"),
        [("Kyushu", None, 2000), ("九州", "own", 2000), ("tokyo", None, 14_000), ("Japan", None, 12_000)]
        + [("Kyushu", "merged", 12_000)],
    )
    def test_a_plant_is_planned_on_the_price_that_it_is_paid(self, bus, zones, price):
        result = offer(self.files(), self.plant(bus), zones=zones, prices="prices.csv")
        assert set(result.plan["expected_price"]) == {price} and result.summary["prices_matched"] == 1
        assert result.offers.empty == (price < 8000)

    def test_the_area_is_not_guessed(self):
        self.files()
        with pytest.raises(pm.InputError, match="spot_splitting_areas_20250501.csv beside the curves"):
            offer("curves.csv", self.plant("Kyushu"))
        with pytest.raises(pm.InputError, match='bus "Fukuoka" is none of them'):
            offer(["curves.csv", "areas.csv"], self.plant("Fukuoka"))
        with pytest.raises(pm.InputError, match="only the system's curves, and a fleet in Kyushu"):
            offer(pm.import_curves("curves.csv"), self.plant("Kyushu"))

    def test_an_area_that_stands_alone_clears_at_its_published_price(self):
        files, plant = self.files(lambda t: t > 40), self.plant("Kyushu")
        with pytest.raises(pm.InputError, match="Kyushu stands alone in 8 periods.* --prices"):
            offer(files, plant)
        away = table("unit,step,quantity,price\nCoal,1,200,900000")
        cleared = pm.clear(files, away, fleet=plant, own_offers="none", prices="prices.csv")
        assert cleared.prices["price"].tolist() == pytest.approx([2000] * 48)

    @pytest.mark.parametrize("is_imported", [False, True])
    def test_every_step_is_one_that_the_exchange_takes(self, is_imported):
        files, store = self.files(), table("storage,bus,owner,power,energy,initial_energy\nPump,Japan,us,50,200,0")
        plant = self.plant("Japan", 8003.7, storage=store.assign(final_energy=100))
        prices = offer(pm.import_curves(files) if is_imported else files, plant).offers["price"]
        assert not (prices % 10).any() and (prices.min(), prices.max()) == (10, 999_990)

    def test_a_cost_above_the_cap_asks_the_cap(self):
        dear = fleet("unit,bus,owner\nOil,Japan,us", "unit,block,quantity,price\nOil,1,9,2e6", 48, offer_cap=None)
        assert set(offer(self.files(), dear).offers["price"]) == {999_990}

    def test_terms_that_the_exchange_does_not_take_are_refused(self):
        with pytest.raises(pm.InputError, match="dearest block costs 8,.* multiply them by 1,000"):
            offer(self.files(), self.plant("Kyushu", cost=8))
        with pytest.raises(pm.InputError, match="JEPX takes prices in steps of 10"):
            offer(self.files(), self.plant("Japan", offer_tick=25))


class TestTheDayOfDelivery:
    def to_come(self, last, zone=None, time_zone=None, days=2, periods=24, also=None):
        times = []
        for date in filter(None, (also, last)):
            end = pd.Timestamp(date, tz=zone) + pd.DateOffset(days=1)
            times += list(pd.date_range(end - pd.DateOffset(days=days), end, freq="h", inclusive="left").astype(str))
        steps = table("side,price,MW\nsupply,10,500\ndemand,90,400")
        curves = pd.DataFrame({"time": times}).merge(steps, how="cross")
        hourly = fleet_of(fleet("unit,bus,owner\nCoal,Z,us\nGas,Z,us", SUPPLY, 24))
        past = read_history([curves], hourly).days
        stated = fleet_of(hourly.replace(periods=periods, demand=table("consumer,bus,block,quantity,price\nT,Z,1,5,9")))
        return day_to_come(past, stated, None, time_zone).case

    @pytest.mark.parametrize(
        ("last", "zone", "periods", "end"),
        [
            ("2025-10-25", "Europe/Madrid", 25, "2025-10-26 23:00+01:00"),
            ("2025-03-29", "Europe/Madrid", 23, "2025-03-30 23:00+02:00"),
            ("2025-10-26", "Europe/Madrid", 24, "2025-10-27 23:00+01:00"),
            ("2025-10-25", "America/Chicago", 24, "2025-10-26 23:00-05:00"),
        ],
    )
    def test_it_has_its_own_hours(self, last, zone, periods, end):
        case = self.to_come(last, zone, zone if periods != 24 else None)
        assert (case.periods, len(case.times), case.times[-1]) == (periods, periods, end)

    def test_a_clock_that_the_days_do_not_show_is_asked_for(self):
        with pytest.raises(pm.InputError, match="24 in UTC and 25 in Europe/Berlin.* --time-zone"):
            self.to_come("2025-10-25")
        assert self.to_come("2025-10-25", time_zone="Asia/Tokyo").periods == 24
        assert self.to_come("2025-10-25", periods=25).periods == 25
        assert self.to_come("2025-10-25", "Europe/Madrid", days=1, also="2025-03-30").periods == 25


class TestMidnight:
    def backtest(self, curves, case, window=3, **options):
        return pm.backtest(curves, fleet=case, own_offers="none", window=window, jobs=2, **options)

    def test_a_late_start_pays_for_its_hours_after_midnight(self):
        summary = self.backtest(MIDNIGHT / "curves.csv", MIDNIGHT / "fleet").summary
        assert (summary["profit"], summary["starts"], summary["limits_broken"]) == (0, 0, 0)
        assert "stays off" not in " ".join(summary["notes"])

    def test_the_days_of_a_backtest_keep_the_limits_as_one_run(self):
        curves = pd.read_csv(MIDNIGHT / "curves.csv")
        curves.loc[(curves["side"] == "supply") & (curves["price"] > 10), "price"] = 500  # the last three hours pay
        case = MIDNIGHT / "fleet"
        result = self.backtest(curves, case, out="here")
        days = [path(offers, "Plant", -500, 24) for _, offers in result.offers.groupby("day")]
        assert broken(load_fleet(case).units.iloc[0], *map(np.concatenate, zip(*days, strict=True))) == []
        assert days[0][0][-1] > 0 and days[1][0][0] > 0 and result.summary["starts"] == 3
        assert result.days["truthful_profit"].tolist() == pytest.approx(result.days["profit"].tolist(), rel=0.01)
        assert self.backtest(curves, case, out="here").days.equals(result.days)

    def test_offer_starts_from_the_fleets_state_and_says_how_the_day_ends(self):
        running = shutil.copytree(MIDNIGHT / "fleet", Path("fleet"))
        units = pd.read_csv(running / "units.csv").assign(initial_output=80, initial_hours=3)
        units.to_csv(running / "units.csv", index=False)
        result = offer(MIDNIGHT / "curves.csv", running)
        assert path(result.offers, "Plant", -500, 24)[0].tolist() == [80] * 5 + [0] * 19
        assert result.summary["at_midnight"] == {"Plant": {"least_mw": 0, "most_mw": 0, "hours": 8}}

    def test_an_outage_until_midnight_forces_nothing_on_the_day(self):
        units, out = "unit,bus,owner,min_output,ramp_up\nCoal,Z,us,100,5", table("unit,period,factor\nCoal,12,0")
        result = offer(case=fleet(units, "unit,block,quantity,price\nCoal,1,150,25", availability=out))
        assert result.summary["at_midnight"]["Coal"]["most_mw"] == 0

    def test_an_outage_stops_a_plant_that_the_day_before_left_running(self):
        units = "unit,bus,owner,min_stable_output,ramp_down,initial_output\nCoal,Z,us,60,10,0"
        case = fleet(
            units, "unit,block,quantity,price\nCoal,1,150,1", availability=table("unit,period,factor\nCoal,1,0")
        )
        result = self.backtest(CURVES, case, window=2)
        assert result.summary["limits_broken"] == 0 and 'Unit "Coal" cannot go on' in result.days["notes"][1]


def test_the_gain_in_a_deeper_market_is_the_one_that_is_earned_there():
    """The days are alike, so what is promised is earned. The deeper market is built here, and cleared in full."""
    prices = np.arange(1.0, 121)
    plant = fleet("unit,bus,owner,min_stable_output,start_cost,initial_output\nCoal,Z,us,50,100,50", SUPPLY[:39])

    def curves(depth):
        steps = pd.DataFrame({"side": "supply", "price": prices, "MW": 2.0 * depth})
        wanted = pd.DataFrame({"side": ["demand"], "price": 2000.0, "MW": 150 + depth * 2 * 40.5})
        return CURVES[["date", "period"]].drop_duplicates().merge(pd.concat([steps, wanted]), how="cross")

    result = offer(curves(1), plant, running_totals=False)
    deeper = {"fleet": plant, "own_offers": "none", "date": "2025-05-01"}
    earned = pm.clear(curves(1.5), result.offers.drop(columns="date"), **deeper).profit
    gain = earned - pm.clear(curves(1.5), **deeper).profit
    assert (
        result.summary["gain_if_deeper"] == pytest.approx(gain, rel=0.01) and gain < result.summary["expected_gain"] / 2
    )
