"""Detecting a legacy code page. Most bytes decode in several, so the text must also look like the page's language."""

import re

TITLES = {"cp949": "CP949 (Korean)", "cp950": "Big5 (Chinese)", "cp1252": "Windows-1252"}

_SAMPLE_WORDS = 2000
# Digits, most punctuation and white space are never the second byte of a character.
_WORD = re.compile(rb"(?<![@-\xff])[@-\x7f]*+[\x80-\xff][@-\xff]*")
_USUAL_HANGUL = frozenset(
    "가간감갑강개거건검결경계고곡공과관광교구국군권귀금기길김나날남내널년노논눈다단달담당대덕도독동두득등라락"
    "랑래량력령로록룡류륙률릉리린림마막만매맑면명목무문물미민반발방배번별보복본봉부북분불비사산삼상새생서석선"
    "설성세소속송수순술스습시식신실심아악안암야양어언업없에여역연영예오옥온완왕외요용우운울원월위유율은을음읍"
    "의이익인일임입자작장재저적전절점정제조존종주죽중지직진집차창처천철청체초촌추축춘출충측치칠코콘탄태터토통"
    "트파판편평포표풍하한함합항해행향현형호혼홍화황회횡효후휴흐흥균드는를고니습분석랜램프톨게값름"
)
_USUAL_HANZI = frozenset(
    "东南西北上下左右中内外前后出入口进往向至到高速公路道街线桥隧站收费服务区互通立交枢纽匝环城市县镇村省州"
    "京津沪渝广深港澳江河湖海山川安宁长常成都大连福贵哈杭合肥济昆兰明汉武庆沈苏台太阳郑重岛门德春平华新昌"
    "车客货流量度均占有率时间日期年月编号名称方位置里程检测器设备段点号行驶类型状态事故施工拥堵畅缓慢封闭"
    "晴阴雨雪雾云多小暴风冰雹雷霾天气元旦节清劳动端午秋国除夕假调休补班"
)
"""Common characters on mainland China's roads. Their GBK is not detected, but must not pass for Korean."""
_WESTERN_LETTERS = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüÿŒœŠšŽž"
_WESTERN_MARKS = "°µ«»ºª·×\xa0\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2026\u2022\xb4"
_WESTERN = re.compile(
    rf"(?:[@-\x7f{_WESTERN_MARKS}]|[{_WESTERN_LETTERS}](?![{_WESTERN_LETTERS}]{{3}})|[€£§©®™±²³¼½¾](?![a-zà-ÿ]))+"
)
# Windows-1250 has its č ć ę ě ň ń ő ř ş ś ů ű and ă where Windows-1252 has è æ ê ì ò ñ õ ø º œ ù û and ã.
_MISPLACED = re.compile(
    r"(?i)^[^\0-\x7f]{2,}$|ñ(?![aeiouáéíóú])|õ(?!e)|ã(?![oeisz]|$)|[ìù][^\W\d]|œ(?![uidsnc])|[ºª][a-z]|(?-i:[a-z]Ÿ)"
    r"|^è(?!v|me|re)\w|[aeou]è$|è[aiou]|iæ$|æ[cs][cz]|[kwz]ê|ê[kwz]|[eoy]ò$|[áéíóúýöü].*û|û.*[áíóúýöü]"
    r"|[èøìù].*[áíýšž]|[áíýšž].*[èøìù]"
)
"""Matches letter sequences that no Western European language has within a word."""


def detect_code_page(content: bytes) -> str | None:
    """Return the code page of bytes that are not UTF-8 (cp949, cp950 or cp1252), or None if in doubt."""
    words = _words(content)
    if sum(_decoded(word, "utf-8") is not None for word in words) * 2 > len(words):
        return None  # UTF-8 with some damage
    sample = b" ".join(words)
    korean, chinese, western = (_decoded(sample, name) for name in TITLES)
    is_western = western is not None and _is_western(western)
    for name, text, fits in (("cp949", korean, _is_korean), ("cp950", chinese, _is_chinese)):
        if text is None or not fits(text):
            continue
        # "°C" or an accent within a word may also be one such character; two in a row do not come by chance.
        in_a_word = re.search(r"[^\0-\x7f][a-z]|[a-z]{2}[^\0-\x7f]", text)
        if re.search(r"[^\0-\x7f]{2}", text) or not (is_western or in_a_word):
            return name
    return "cp1252" if is_western else None


def _words(content: bytes) -> list[bytes]:
    words: set[bytes] = set()
    for count, match in enumerate(_WORD.finditer(content)):
        words.add(match[0])
        if len(words) >= _SAMPLE_WORDS or count > 100 * _SAMPLE_WORDS:
            break
    return sorted(word for word in words if len(word) < 1000)


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding) or None
    except UnicodeDecodeError:
        return None


def _letters(text: str) -> set[str]:
    return {char for char in text if not char.isascii() and char.isalpha()}


def _is_korean(text: str) -> bool:
    letters = _letters(text)
    standard = sum(b"\xb0" <= (code := char.encode("cp949")) < b"\xc9" and code[1] > 0xA0 for char in letters)
    # Chinese read as Korean gives syllables at random, of which a tenth are usual ones.
    usual = len(letters & _USUAL_HANGUL) >= min(0.5 * len(letters), 80)
    as_mainland = _letters(text.encode("cp949").decode("gbk", "replace"))
    if len(as_mainland & _USUAL_HANZI) > len(letters & _USUAL_HANGUL):
        return False
    return standard == len(letters) >= 5 or (bool(letters) and standard >= 0.9 * len(letters) and usual)


def _is_chinese(text: str) -> bool:
    codes = [char.encode("cp950") for char in _letters(text)]
    frequent = sum(b"\xa4\x40" <= code <= b"\xc6\x7e" for code in codes)
    # Two in five end in a low byte, which none does in the Korean, Japanese and mainland standards.
    low = sum(code[-1] < 0x80 for code in codes)
    few_strokes = len(codes) < 8 and any(code < b"\xb0" for code in codes)
    return bool(codes) and frequent >= 0.9 * len(codes) and (low >= 0.1 * len(codes) or few_strokes)


def _is_western(text: str) -> bool:
    words = text.split(" ")
    fitting = sum(
        bool(_WESTERN.fullmatch(word))
        and not re.search(r"[^\0-\x7f]{4}", word)
        and not _MISPLACED.search(word)
        for word in words
    )
    return fitting >= 0.95 * len(words)
