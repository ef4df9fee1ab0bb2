"""The exchanges' own layouts, in small files that are made up here."""

import gzip
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from builders import table
from plants import fleet

import pricemaker as pm
from pricemaker.case.tables import text as archives
from pricemaker.past_days.fleet import fleet_of
from pricemaker.past_days.reading import read_history

JEPX = "電力受渡日,商品コード,入札価格(円/kWh),売入札量累積(MW),買入札量累積(MW),分断エリア連番"
OMIE = "OMIE - Mercado de electricidad;Fecha Emisión :01/10/2025 - 13:30;;02/10/2025;Mercado diario;;;;\n\n"
OMIE_NOW = (
    OMIE + "Periodo;Fecha;Pais;Unidad;Tipo Oferta;Potencia Compra/Venta;Precio Compra/Venta;Ofertada (O)/Casada (C);"
    "Tipología de Oferta;"
)
OMIE_OLD = OMIE + "Hora;Fecha;Pais;Unidad;Tipo Oferta;Energía Compra/Venta;Precio Compra/Venta;Ofertada (O)/Casada (C);"
EPEX = "Aggregated curves, made up\nDate,Week,Week Day,Hour,Price,Volume,Sale/Purchase"


def company(periods=48, bus="Japan", **settings):
    units, supply = f"unit,bus,owner\nG,{bus},us", "unit,block,quantity,price\nG,1,100,100"
    town = table(f"consumer,bus,block,quantity,price\nTown,{bus},1,5000,100")
    return fleet(units, supply, periods, offer_cap=None, demand=town, **settings)


def jepx(day=1, more=0):
    """It clears at 9 yen. The price of zero stands twice, and an area repeats the system."""
    points = [(0, 0, 900), (0, 300, 900), (5, 500, 900), (9, 1000, 850), (12, 1400, 700), (999.99, 1400, 0)]
    rows = [
        f"202404{day:02},{t},{price:.2f},{sold:.1f},{bought + more * bool(bought):.1f},{area}"
        for area in ("", "0")
        for t in range(1, 49)
        for price, sold, bought in points
    ]
    return "\n".join([JEPX, *rows, ""])


def omie(periods, header=OMIE_NOW, zone="MI", digits=2, factor=1.0):
    """The complex offer at 10 is rejected, so the offered rows cross at 30, and the market at 50."""
    offered = [
        ("C", 1500, 180),
        ("C", 200, 40),
        ("V", 1000, 0),
        ("V", 600, 10),
        ("V", 400, 30),
        ("V", 300, 50),
        ("V", 500, 70),
    ]
    matched = [("C", 1500, 180), ("V", 1000, 0), ("V", 400, 30), ("V", 100, 50)]

    def number(value, digits):
        return f"{value:,.{digits}f}".translate(str.maketrans(",.", ".,"))

    rows = [
        f"{t};02/10/2025;{zone};;{side};{number(mw, 1)};{number(price * factor, digits)};{kind};"
        + "S;" * (header == OMIE_NOW)
        for t in periods
        for kind, steps in (("O", offered), ("C", matched))
        for side, mw, price in steps
    ]
    return "\r\n".join([header, *rows, ";;;;;;;;", ""])


def epex(date="02/06/2025", hours=range(1, 25)):
    points = [(-500, 100, "Sell"), (20, 100, "Sell"), (30, 600, "Sell"), (3000, 600, "Sell")]
    points += [(-500, 350, "Purchase"), (3000, 350, "Purchase")]
    return "\n".join(
        [EPEX, *(f"{date},23,1,{hour},{price},{mw},{side}" for hour in hours for price, mw, side in points)]
    )


def saved(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(gzip.compress(text.encode(encoding)) if name.endswith(".gz") else text.encode(encoding))
    return name


def steps(table, period=1):
    return list(table[table["period"] == period][["side", "price", "MW"]].itertuples(index=False, name=None))


def cleared_at(source, case):
    away = pd.DataFrame({"period": [1], "unit": "G", "step": 1, "quantity": 1.0, "price": 1e5})
    return pm.clear(source, away, own_offers="none", fleet=case).prices["price"].round(6).unique().tolist()


def test_jepx_gives_the_systems_steps_per_mwh():
    table = pm.import_curves(saved("day.csv", jepx()))
    assert table.columns.tolist() == ["date", "period", "zone", "side", "price", "MW"]
    bids = [("demand", 5000, 50), ("demand", 9000, 150), ("demand", 12000, 700)]
    assert steps(table, 48) == bids + [
        ("supply", p, mw) for p, mw in ((0, 300), (5000, 200), (9000, 500), (12000, 400))
    ]
    assert cleared_at("day.csv", company(currency="JPY")) == [9000]


def test_files_come_in_any_order_packing_and_encoding(run):
    with zipfile.ZipFile("two.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b/3.csv.gz", gzip.compress(jepx(3, 30).encode("utf-8-sig")))
        archive.writestr("__MACOSX/._3.csv", "junk")
        archive.writestr("a.csv", jepx(4, 40).replace("\n", "\r\n").encode("cp932"))
    sources = [
        "two.zip",
        Path(saved("folder/2.csv.gz", jepx(2, 20), "cp932")).parent,
        saved("1.csv", jepx(1), "utf-16"),
    ]
    days, warnings = read_history([*sources, saved("copy.csv", jepx(1))], company())
    assert [(day.name, day.case.demand.groupby("period")["quantity"].sum()[1]) for day in days] == [
        (f"2024-04-0{n}", wanted) for n, wanted in ((1, 900), (2, 920), (3, 930), (4, 940))
    ]
    assert warnings == ["copy.csv: it repeats 2024-04-01 of 1.csv. The copy is left out."]
    run("import", *map(str, sources), "--out", "curves.csv")
    again, warnings = read_history(["curves.csv"], fleet_of(company(bus="Z")))
    assert not warnings and [day.case.supply["price"].tolist() for day in again] == [
        day.case.supply["price"].tolist() for day in days
    ]


def test_a_spreadsheets_quotes_and_thousands_move_no_cell():
    head = "受渡日,時刻コード,売り入札量(kWh),システムプライス(円/kWh)"
    prices = saved("p.csv", "\n".join([head, *(f'2024/04/01,{t},"19,892,400",9.00' for t in range(1, 49))]))
    day = saved("day.csv", jepx().replace(",1000.0,", ',"1,000.0",').replace(",1400.0,", ',"1,400",'))
    assert pm.import_curves(day).equals(pm.import_curves(saved("clean.csv", jepx())))
    assert pm.offer(day, own_offers="none", fleet=company(), prices=prices).summary["prices_matched"] == 1
    saved(prices, Path(prices).read_text("utf-8").replace('"', ""))
    with pytest.raises(pm.InputError, match="p.csv, row 2: it has more cells than the header"):
        pm.offer(day, own_offers="none", fleet=company(), prices=prices)


def test_omie_is_its_matched_rows_continued_by_the_offered_ones():
    name = saved("curva_pbc_20251002.1", omie([f"H{h}Q{q}" for h in range(1, 25) for q in range(1, 5)]), "latin-1")
    offers = [("supply", 0, 1000), ("supply", 30, 400), ("supply", 50, 300), ("supply", 70, 500)]
    assert steps(pm.import_curves(name), 96) == [("demand", 40, 200), ("demand", 180, 1500), *offers]
    assert pm.offer(".", own_offers="none", fleet=company(96)).summary["prices_matched"] == 1


def test_omies_old_files_are_hours_in_cents():
    for hour in range(1, 25):
        saved(f"old/Curve_{hour}_20251002.TXT", omie([hour], OMIE_OLD, digits=3, factor=0.1), "latin-1")
    assert cleared_at("old", company(24)) == [50]
    prices = ["MARGINALPDBC;", *(f"2025;10;02;{hour};80.5;{50 + (hour > 18)}.00;" for hour in range(1, 25)), "*"]
    checked = pm.offer(
        "old", own_offers="none", fleet=company(24, "ES"), prices=saved("marginalpdbc_20251002.1", "\n".join(prices))
    )
    assert checked.summary["prices_matched"] == 0.75 and "in only 75% of the periods" in checked.summary["notes"][0]


def test_where_the_market_splits_the_fleets_zone_is_its_market():
    parts = [omie(range(1, 24)), omie([24], zone="ES", factor=1.2), omie([24], zone="PT", factor=2)]
    name = saved("day.1", parts[0] + "".join(part.removeprefix(OMIE_NOW) for part in parts[1:]), "latin-1")
    assert (cleared_at(name, company(24, "ES")), cleared_at(name, company(24, "PT"))) == ([50, 60], [50, 100])
    assert cleared_at(name, company(24, "Portugal")) == [50, 100]
    with pytest.raises(pm.InputError, match='bus "Z" is none of them. Name one of ES, PT as its bus, or give --zones'):
        read_history([name], company(24, "Z"))
    assert len(read_history([name], company(24, "Z"), zones="merged").days) == 1
    assert cleared_at(pm.import_curves(name), company(24, "PT")) == [50, 100]


def test_epex_runs_straight_between_its_points_and_through_a_change_of_clocks():
    assert cleared_at(saved("day.csv", epex()), company(24)) == [pytest.approx(25, abs=0.1)]
    long = saved("long.csv", epex("26/10/2025", [1, 2, 3, "3B", *range(4, 25)]))
    short = saved("short.csv", epex("30/03/2025", [1, 2, *range(4, 25)]))
    assert [day.case.periods for day in read_history([long, "day.csv", short], company(24)).days] == [23, 24, 25]


@pytest.mark.parametrize(
    ("name", "text", "periods", "message"),
    [
        ("a.csv", jepx()[:3005], 48, "a.csv: the file is cut short or damaged, since it ends within row"),
        ("a.csv", "\n".join(jepx().split("\n")[:100]), 48, "a.csv: .* last curve, of half-hour 17, does not reach"),
        ("a.csv", "\n".join(jepx().split("\n")[:121]), 48, "a.csv: 2024-04-01 lacks period 21, period 22"),
        ("a.csv", JEPX, 48, "a.csv: the file is cut short or damaged, since it has no rows"),
        ("a.csv", jepx().replace("1000.0", "n/a", 1), 48, 'a.csv, row 5, 売入札量累積.MW.: "n/a" is not a number'),
        ("a.csv", jepx().replace("1000.0", "400.0", 1), 48, "a.csv, row 5: a running total falls here"),
        (
            "a.1",
            omie([1]).rsplit("\r\n", 3)[0],
            24,
            "a.1: .* the matched rows of period 1 sell 1,400.0 MW and buy 1,500.0",
        ),
        ("a.1", omie([1]).rsplit("\r\n", 6)[0], 24, "a.1: .* does not have both the offered .O. and the matched"),
        ("a.1", omie([1]).replace("diario", "intradiario"), 24, "a.1: these are curves of the intraday market"),
        ("a.1", omie([1]).replace(";MI;", ";FR;", 1), 24, 'a.1, row 4, Pais: "FR" is not MI, ES or PT'),
        ("a.csv", epex().rsplit("\n", 1)[0], 24, "a.csv: .* its last curve does not span the prices"),
        (
            "a.csv",
            "受渡日,時刻コード,システムプライス(円/kWh)\n2024/04/01,1,8.5",
            48,
            "JEPX's prices, and no curves.*--prices",
        ),
    ],
    ids=range(12),
)
def test_a_file_that_is_cut_short_or_is_something_else_is_named(name, text, periods, message):
    with pytest.raises(pm.InputError, match=message):
        read_history([saved(name, text)], company(periods))


def test_files_of_another_market_or_version_are_named():
    with pytest.raises(pm.InputError, match="b.csv: this file is EPEX's, and a.csv is JEPX's"):
        read_history([saved("a.csv", jepx()), saved("b.csv", epex())], company())
    with pytest.raises(pm.InputError, match="a.csv: this file is from another market. It is JEPX's, in JPY"):
        read_history(["a.csv"], company(currency="EUR"))
    with pytest.raises(pm.InputError, match="c.csv: it has other curves for 2024-04-01 than a.csv"):
        read_history(["a.csv", saved("c.csv", jepx(more=5))], company())


def test_damaged_and_swollen_archives_are_refused(monkeypatch):
    Path("cut.csv.gz").write_bytes(gzip.compress(jepx().encode())[:-40])
    Path("cut.zip").write_bytes(b"PK\x03\x04" + bytes(40))
    for name in ("cut.csv.gz", "cut.zip"):
        with pytest.raises(pm.InputError, match=f"{name}: the file is cut short or damaged"):
            pm.import_curves(name)
    monkeypatch.setattr(archives, "MOST_BYTES", 10**6)
    with pytest.raises(pm.InputError, match="big.csv.gz: it unpacks to more than the limit of 1 MB"):
        pm.import_curves(saved("big.csv.gz", "0" * 2 * 10**6))


def test_jepxs_prices_and_its_simulation():
    days = [saved(f"{day}.csv", jepx(day, day)) for day in (1, 2, 3)]
    head = "年月日,時刻コード,システムプライス,売500MW,買500 mw"
    rows = [f"2024/04/0{day},{t},9.00,8.00,9.50" for day in (1, 2, 3) for t in range(1, 49)]
    given = saved("virtualprice.csv", "\n".join([head, *rows]), "cp932")
    result = pm.offer(
        days, own_offers="none", fleet=company(offer_tick=10), prices=given, sensitivities=given, time_limit=1e-3
    )
    assert result.summary["prices_matched"] == 1 and "as deep as the exchange's simulation" in result.summary["depth"]


def test_a_folder_may_hold_folders_and_prices_beside_its_curves():
    saved("all/2.csv", jepx(2, 5)), saved("all/older/1.csv", jepx(1))
    saved("all/summary.csv", "受渡日,時刻コード,システムプライス(円/kWh)\n2024/04/01,1,8.5")
    days, warnings = read_history(["all"], company())
    assert [day.name for day in days] == ["2024-04-01", "2024-04-02"] and "summary.csv: it holds JEPX's" in warnings[0]


def test_an_omie_block_counts_once_whether_or_not_it_is_accepted():
    blocks = ["V;400,0;102,00;O;C01", "V;400,0;-500,00;C;C01", "C;400,0;20,00;O;C01", "C;400,0;4.000,00;C;C01"]
    rows = [f"1;02/10/2025;MI;;{row};" for row in (*blocks, "V;900,0;200,00;O;C01")]
    simple = omie([1]).removeprefix(OMIE_NOW)
    table = pm.import_curves(saved("day.1", "\n".join([OMIE_NOW, *rows]) + simple, "latin-1"))
    assert table.groupby("side")["MW"].sum().to_dict() == {"demand": 1700 + 400, "supply": 2200 + 400}


@pytest.mark.parametrize("through_the_day", [False, True])
def test_epex_by_the_quarter_on_the_day_with_100(through_the_day):
    hours, rows = ["1", "2", "3A", "3B", *map(str, range(4, 25))], [EPEX.replace("Hour,", "Hour,Quarter hour,")]
    for t, (hour, quarter) in enumerate(((hour, quarter) for hour in hours for quarter in range(1, 5)), start=1):
        when = f"26/10/2025,43,7,{hour},{t if through_the_day else quarter}"
        rows += [f"{when},-500,{t},Sell", f"{when},4000,{t},Sell", f"{when},-500,9,Purchase", f"{when},4000,9,Purchase"]
    offered = pm.import_curves(saved("day.csv", "\n".join(rows))).query("side == 'supply'")
    assert offered["period"].tolist() == offered["MW"].tolist() == list(range(1, 101))


def test_an_exchange_knows_how_long_the_day_of_delivery_is():
    name = saved("day.1", omie([f"H{h}Q{q}" for h in range(1, 25) for q in range(1, 5)]), "latin-1")
    result = pm.offer(name, fleet=company(96, "ES"), own_offers="none", date="2025-10-26")
    assert result.offers["period"].max() == 100
