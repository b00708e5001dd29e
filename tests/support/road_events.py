"""Small documents of closures and incidents, in each agency's format."""

import json


def work_zone(name="z1", line=((-93.29, 45), (-93.28, 45)), **more):
    """Return a WZDx feature of version 4 on I-94 eastbound."""
    core = {"event_type": "work-zone", "road_names": ["Interstate 94"], "direction": "eastbound"}
    fields = {"start_date": "2024-05-06T10:00:00Z", "end_date": "2024-05-06T14:00:00Z"}
    fields |= {"vehicle_impact": "some-lanes-closed", "core_details": core | more.pop("core", {})}
    return {"id": name, "properties": fields | more, "geometry": {"type": "LineString", "coordinates": line}}


def wzdx(*features, published="2024-05-06T09:00:00Z"):
    return json.dumps({"feed_info": {"update_date": published}, "features": features}, ensure_ascii=False)


def iris_incident(name="1", kind="CRASH", time="08:00", impact=".!..", **more):
    fields = {"name": name, "event_type": f"INCIDENT_{kind}", "event_date": f"Mon May 06 {time}:00 UTC 2024"}
    fields |= {"road": "I-94", "dir": "EB", "lon": -93.28, "lat": 45, "impact": impact} | more
    return "<incident " + " ".join(f"{key}='{value}'" for key, value in fields.items()) + "/>"


def iris_list(*incidents, time="08:05"):
    return f"<active_incidents time_stamp='Mon May 06 {time}:00 UTC 2024'>{''.join(incidents)}</active_incidents>"


def tags(**texts):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in texts.items())


def record(body="", kind="RoadOrCarriagewayOrLaneManagement", where="", validity="", name="r1"):
    """Return a DATEX II situation record that begins on Monday 6 May 2024."""
    span = tags(validityTimeSpecification=tags(overallStartTime="2024-05-06T00:00:00Z") + validity)
    return (
        f'<s:situationRecord xsi:type="s:{kind}" id="{name}">{tags(validity=span, locationReference=where)}'
        f"{body}</s:situationRecord>"
    )


def situations(*records, head=""):
    return (
        '<payload xmlns:s="urn:any" xmlns:xsi="urn:xsi" xsi:type="s:SituationPublication">'
        f"{head}{tags(publicationTime='2024-05-06T09:00:00Z')}<s:situation>{''.join(records)}</s:situation></payload>"
    )
