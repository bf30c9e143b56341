"""What a column's heading says that it holds, in the languages whose months are read."""

from __future__ import annotations

import re
import unicodedata
from typing import Literal

from epitune.platform.tables.cells import heading_key, heading_keys

REPORT_DATE = heading_keys(
    "report date, date of report, date notified of potential case, date reported, reported date, reporting date,"
    "date report, notification date, date of notification, date notified"
)
DATE = (
    *heading_keys("date, dates, datum, fecha, week ending, week starting, week beginning, timestamp, datetime"),
    *REPORT_DATE,
)
DAY = heading_keys("day, days, day number, day index, onset day, day of onset, t, time, tag, jour, dia, dag, giorno")
MONTH = heading_keys("month, months, month number, monat, mois, mes, maand, mese, meldemonat")
YEAR = heading_keys("year, yr, jahr, annee, an, ano, anio, jaar, anno")
SEASON = heading_keys("season, saison, temporada, seizoen, stagione")
ROW_NUMBER = ("", *heading_keys("id, index, no, nr, row, x, unnamed 0, 1"))
CASE_COUNT = heading_keys("number of cases reported, number of cases, case count, cases, count")
COUNT = (*CASE_COUNT, *heading_keys("new cases, daily cases, incidence, value"))

_WEEK = r"(?:kalender|melde|epi|iso|mmwr|year|yr)?(?:weeks?|wk|woche|semaine|semana|settimana)|kw|sem|se"
_BESIDE_WEEK = (
    "number|num|no|nr|nummer|numero|n|of|de|der|the|epi|epid\\w+|iso|mmwr|cdc|calendar|report\\w*|onset|surveillance"
    "|year|jahr|annee|ano|jaar|anno|notificacion|notificacao"
)
_WEEK_HEADING = re.compile(rf"(?:(?:{_BESIDE_WEEK}) )*(?:{_WEEK})(?:number|num|no|nr|nummer)?(?: (?:{_BESIDE_WEEK}))*")
_YEAR_HEADING = re.compile(rf"(?:(?:{_BESIDE_WEEK}|melde|week) ?)*(?:{'|'.join(YEAR)})(?: (?:epi|epid\w+|iso|mmwr))?")
_COUNTS_DAYS = re.compile(
    r"(?:t|time) (?:in )?d(?:ays?)?|days? (?:since|from|after|post) .*|(?:elapsed )?(?:days? of (?:the )?)?"
    r"(?:outbreak|epidemic|study|model|sim|simulation)(?: days?)?|elapsed days"
)
_OF_TIME = re.compile(
    r"(?<!per )(?<!\d )\b(?:days?|doy|\w*weeks?|\w*months?|ym|quarter|period|time\w*|step|generation)\b"
)
_MMWR = re.compile(r"mmwr|cdc|\bili|epi ?w|epidemiol")
_STARTS = re.compile(
    r"\b(?:week|wochen)?(?:start|begin|commenc|anfang|debut|inici|inizi)\w*|\b(?:w ?[cb]|week of|from|von|desde)\b"
)
_ENDS = re.compile(
    r"\b(?:(?:week|wochen)?(?:end|ending|ended|ende|ends|enddate|enddatum)|w ?e|fin|fine|fim|eind\w*|bis)\b"
)
_COUNTED = re.compile(
    r"\b(?:n|cases|count|counts|number|num|total|totals|value|freq|frequency|incidence|deaths|admissions|positives?"
    r"|tests|anzahl\w*|\w*falle|\w*fallzahl|nombre|nb|cas|casos|casi|aantal|gevallen|obitos|deces|wert|valeur|valor)\b"
)
_RUNNING_TOTAL = re.compile(r"\b(?:cum|kum|acum|total|gesamt)")
_PERSON = "case|patient|person|subject|participant|record|fall|cas|caso|paciente|paziente"
_CASE_ID = re.compile(
    rf"(?:{_PERSON}|patienten)(?:id|no|nr|num|number|nummer|code|ref)|(?:id|no|nr|num|numero)(?:de|du|del|do)?(?:{_PERSON})"
    f"|{_PERSON}"
)
_BESIDE_A_DETAIL = (
    "group|grp|band|class|cat|category|range|in|years?|yrs|at|onset|patient|case|grupo|de|d|classe|tranche"
)
_OF_A_PERSON = re.compile(
    rf"(?:(?:{_BESIDE_A_DETAIL}) )*(?:age(?:group|band|grp)?|alter(?:sgruppe)?|edad|idade|eta|leeftijd(?:sgroep)?|sex"
    rf"|gender|geschlecht|sexe|sexo|sesso|geslacht|outcome|occupation)(?: (?:{_BESIDE_A_DETAIL}))*"
)
_ONSET = re.compile(r"onset|symptom|sintom|erkrank|ziekte")
_PLACE = re.compile(
    r"\b(?:regions?|regione|regiao|regio|countr(?:y|ies)|state|province|provincia|provincie|county|district|area|location"
    r"|city|town|board|site|patch|group|stratum|land|bundesland|\w*kreis|kanton|canton|pays|departement|dep|pais|estado"
    r"|municipio|gemeente|comune|fips)\b"
)
_POSITION = heading_keys("lat, latitude, long, lon, lng, longitude")


def words(heading: str) -> str:
    """The heading's words in lower case, with no accents, one space apart: "weekEnd_date" is "week end date"."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", heading) if not unicodedata.combining(char))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def time_unit(heading: str) -> str:
    """The unit of the numbers under this heading: "day", "week", "month", "year", or "" if they are no times."""
    key, text = heading_key(heading), words(heading)
    if key in DAY:
        return "day"
    if key in MONTH or re.fullmatch(rf"(?:{'|'.join(YEAR)}|report|onset|calendar)(?:{'|'.join(MONTH)})", key):
        return "month"
    return "week" if _WEEK_HEADING.fullmatch(text) else "year" if _YEAR_HEADING.fullmatch(text) else ""


def counts_days(heading: str) -> bool:
    """Whether the heading is such as "Time (days)" or "Days since first case"."""
    return bool(_COUNTS_DAYS.fullmatch(words(heading)) and re.search(r"\bd(ays?)?\b", words(heading)))


def mentions_time(heading: str) -> bool:
    return bool(_OF_TIME.search(words(heading))) and not names_a_count(heading)


def week_system(heading: str) -> Literal["iso", "mmwr"] | None:
    """The numbering of weeks, where the heading leaves no doubt of it."""
    text = words(heading)
    return "mmwr" if re.search("mmwr|cdc", text) else "iso" if re.search(r"\biso|\bkw\b|woche", text) else None


def hints_at_mmwr(heading: str) -> bool:
    """Epidemiological weeks start on Sunday in the Americas, but on Monday in much of the world."""
    return bool(_MMWR.search(words(heading)))


def period_side(heading: str) -> Literal["starting", "ending"] | None:
    """Whether the dates under this heading start their periods or end them, if it says."""
    starts, ends = _STARTS.search(words(heading)), _ENDS.search(words(heading))
    return None if bool(starts) == bool(ends) else "starting" if starts else "ending"


def names_a_case(heading: str) -> bool:
    """Whether the heading is such as "Case ID". "Case number" and "Patient" can also head counts."""
    return bool(_CASE_ID.fullmatch(heading_key(heading)))


def names_a_count(heading: str) -> bool:
    if (names_a_case(heading) and "id" in heading_key(heading)) or time_unit(heading):
        return False
    return heading_key(heading) in COUNT or bool(_COUNTED.search(words(heading)))


def names_a_running_total(heading: str) -> bool:
    return bool(_RUNNING_TOTAL.search(words(heading)))


def describes_a_person(heading: str) -> bool:
    return bool(_OF_A_PERSON.fullmatch(words(heading)))


def names_onset(heading: str) -> bool:
    return bool(_ONSET.search(words(heading)))


def names_a_group(heading: str) -> bool:
    """Whether the heading is such as "Region" or "Age group". "Age 0-4" heads one group's values."""
    is_place = _PLACE.search(words(heading)) and not (names_a_count(heading) or _has_range(heading))
    return bool(is_place) or describes_a_person(heading)


def names_a_position(heading: str) -> bool:
    return heading_key(heading) in _POSITION


def _has_range(heading: str) -> bool:
    return any(map(str.isdigit, heading))
