"""Reading one minute of the Netherlands in DATEX II version 3: `python -m benchmarks.live.ndw`.

The files are simulated: the two recorded sites are repeated under new ids, mixed so that 20,573 sites take
the national file's 70 MB. The rival is `ElementTree.iterparse`, which extracts the same values but neither
combines lanes nor guards against hostile XML.
"""

import gzip
import re
import threading
import time
from xml.etree.ElementTree import iterparse

import psutil

from benchmarks.measuring import measure_in_a_scratch_folder, real_data
from storage.formats import InputFile, ReadOptions, ReadReport, open_source, read_readings

SITES, LARGE_SITES_IN_100, ROUNDS = 20_573, 32, 2
ROAD, COMMON = "{http://datex2.eu/schema/3/roadTrafficData}", "{http://datex2.eu/schema/3/common}"


def write_national_file(recorded, tag, path, sites=SITES):
    """Repeat a recorded reply's two `tag` records, without indentation. Return the unpacked size in MB."""
    text = re.sub(r">\s+<", "><", recorded.read_text())
    large, small = re.finditer(rf"<roa:{tag}[ >].*?</roa:{tag}>", text)
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(text[: large.start()].encode())
        for number in range(sites):
            record = large if number % 100 < LARGE_SITES_IN_100 else small
            file.write(record[0].replace(' id="', f' id="{number}_', 1).encode())
        file.write(text[small.end() :].encode())
        return file.tell() / 1e6


def read_with_roadcast(path):
    """Return the number of readings that have a flow."""
    with open_source(InputFile(str(path)), ReadOptions()) as source:
        return sum(batch["flow"].count() for batch in read_readings(source, None, ReadReport()))


def read_with_iterparse(path):
    """Return the number of sites whose id, version, time and values were extracted."""
    rows = []
    with gzip.open(path) as file:
        for _, element in iterparse(file):
            if element.tag == f"{ROAD}siteMeasurements":
                reference, *quantities, stamp = element
                values = {}
                for quantity in quantities:
                    holder = quantity[0][0][0]
                    amount = None if holder.findtext(f"{COMMON}dataError") == "true" else holder[-1].text
                    values[quantity.get("index")] = holder.tag, amount, holder.get("numberOfInputValuesUsed")
                rows.append((reference.get("id"), reference.get("version"), stamp[0].text, values))
                element.clear()
    return len(rows)


def cost(read, path, sites=SITES):
    """Return the CPU seconds of one read, and the process's peak resident memory during it in MB."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.05):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    started = time.process_time()
    count = read(path)
    seconds = time.process_time() - started
    done.set()
    if count != sites:
        raise SystemExit(f"{read.__name__} found {count:,} of {sites:,} sites.")
    return seconds, max(sizes) / 1e6


def measure(folder):
    samples = real_data("feeds") / "samples" / "ndw"
    table, minute, tiny = (folder / f"{name}.xml.gz" for name in ("meetlocaties", "minute", "tiny"))
    table_mb = write_national_file(samples / "v3-sites-2026-10-16.xml", "measurementSite", table)
    readings = samples / "v3-measurements-2026-10-16.xml"
    minute_mb = write_national_file(readings, "siteMeasurements", minute)
    write_national_file(readings, "siteMeasurements", tiny, sites=1)
    table_s, table_peak_mb = cost(read_with_roadcast, tiny, sites=1)
    ours = [cost(read_with_roadcast, minute) for _ in range(ROUNDS)]
    rival_s = min(cost(read_with_iterparse, minute)[0] for _ in range(ROUNDS))
    return {
        "site table, MB": table_mb,
        "site table, once, CPU s": table_s,
        "site table, peak MB of the process": table_peak_mb,
        "readings, MB": minute_mb,
        "readings, CPU s": min(ours)[0],
        "readings, peak MB of the process": max(peak for _, peak in ours),
        "iterparse, CPU s": rival_s,
        "iterparse / Roadcast": rival_s / min(ours)[0],
    }


if __name__ == "__main__":
    measure_in_a_scratch_folder(measure)
