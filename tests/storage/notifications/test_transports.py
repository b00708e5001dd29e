"""Webhooks, Slack, Teams and e-mail, each against a server on loopback."""

import base64
import json
import logging
import socket
import threading
import time
from urllib.parse import urlsplit

import pytest

from sections.errors import InputError
from storage.notifications.opening import open_transport
from storage.notifications.settings import NotifySettings
from storage.notifications.transport import DeliveryError
from storage.notifications.webhook import Webhook, signature, signing_key
from tests.support.receivers import http_receiver, smtp_receiver

pytestmark = pytest.mark.usefixtures("only_loopback")
SLACK = "https://hooks.slack.com/services/T000/B000/s3cret"
TEAMS_PATH = "/workflows/0a1b/triggers/manual/paths/invoke?api-version=1&sig=s3cret"
TEAMS = [
    f"https://prod-1.westeurope.logic.azure.com:443{TEAMS_PATH}",
    f"https://default0a.1b.environment.api.powerplatform.com:443/powerautomate/automations/direct{TEAMS_PATH}",
]
MARKUP = "<!channel> @here <at>Al</at> [go](http://x) *b* A&B"
LINK = "https://roads.example.org/?alert=41"


def body(name="Quay"):
    data = {"alert_id": 41, "title": f"Queue: {name}", "text": f"Slow.\nKnown cause: {name}", "url": LINK}
    return json.dumps({"type": "alert.raised", "data": data})


def transport(url, secret=None):
    return open_transport(NotifySettings(url, secret))


def failure(url):
    with pytest.raises(DeliveryError) as raised:
        transport(url).send("msg_1", body())
    return raised.value


@pytest.fixture
def receiver():
    with http_receiver() as running:
        yield running


@pytest.fixture
def chat(receiver, monkeypatch):
    """Turns Apprise's requests to the receiver. `hosts` lists those that they were meant for."""
    from requests.adapters import HTTPAdapter

    send, receiver.hosts = HTTPAdapter.send, []

    def send_to_receiver(adapter, request, **options):
        receiver.hosts.append(urlsplit(request.url).hostname)
        request.url = receiver.url + request.path_url
        return send(adapter, request, **options)

    monkeypatch.setattr(HTTPAdapter, "send", send_to_receiver)
    return receiver


def test_the_signature_is_that_of_the_published_test_vector():
    key = signing_key("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw")
    signed = signature(key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, b'{"test": 2432232314}')
    assert signed == "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="


@pytest.mark.parametrize(
    ("secret", "key"), [("whsec_AAH/AA==", b"\0\1\xff\0"), ("pässword", "pässword".encode())]
)
def test_a_receiver_can_verify_a_webhook(receiver, secret, key):
    receiver.status = 202
    transport(f"{receiver.url}/hook?a=1", secret).send("msg_1", body())
    (post,) = receiver.posts
    assert (post.path, post.body.decode(), post.headers["webhook-id"]) == ("/hook?a=1", body(), "msg_1")
    assert post.headers["Content-Type"] == "application/json"
    assert abs(int(post.headers["webhook-timestamp"]) - time.time()) < 60
    assert post.is_signed_with(key)


def test_a_webhook_without_a_secret_is_unsigned(receiver):
    transport(receiver.url).send("msg_1", body())
    assert receiver.posts[0].headers["webhook-signature"] is None


def test_a_refusal_says_what_the_receiver_asked_for(receiver):
    receiver.status, receiver.headers = 429, {"Retry-After": "120"}
    busy = failure(f"{receiver.url}/s3cret")
    assert (str(busy), busy.retry_after_s, busy.is_gone) == (
        "The server answered 429 Too Many Requests. It asks to wait 120 s.",
        120,
        False,
    )
    receiver.status = 410
    assert failure(receiver.url).is_gone


@pytest.mark.parametrize("url", [None, SLACK, TEAMS[0]])
def test_a_redirect_is_not_followed(chat, url):
    chat.status, chat.headers = 307, {"Location": f"{chat.url}/elsewhere"}
    assert "answered 307" in str(failure(url or chat.url))
    assert len(chat.posts) == 1


def test_a_server_that_hangs_or_is_down_is_a_failure(receiver, monkeypatch):
    monkeypatch.setattr("storage.notifications.webhook.TIMEOUT_S", 0.05)
    release = threading.Event()
    receiver.before_answering = release.wait
    assert str(failure(receiver.url)) == "The server had not answered after 0.05 s."
    release.set()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
        assert str(failure(f"http://127.0.0.1:{port}/s3cret")) == "No connection could be made."
        assert str(failure(f"mailto://127.0.0.1:{port}?from=a@example.org")).startswith("No connection could")


@pytest.mark.parametrize(
    ("url", "secret", "mistake"),
    [
        ("example.org/s3cret", None, "must start with https://"),
        ("https://127.0.0.1:s3cret/", None, "no valid host and port"),
        ("https://127.0.0.1/", "whsec_s3cret!", "the rest is not base64"),
        ("https://127.0.0.1/", "whsec_", "the rest is not base64"),
        ("https://127.0.0.1/", "${NO_SUCH_VARIABLE}", "NO_SUCH_VARIABLE is not set"),
        ("slak://s3cret", None, "Apprise cannot use the url"),
        ("https://hooks.slack.com/services/s3cret", None, "Apprise cannot use the url"),
        ("mailto://127.0.0.1?from=a@example.org&to=s3cret", None, "no valid recipient"),
    ],
)
def test_a_mistake_is_named_without_the_url_or_the_secret(url, secret, mistake, caplog):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(InputError, match=mistake) as raised:
        transport(url, secret)
    assert "s3cret" not in f"{raised.value} {caplog.text}"


def test_a_host_that_only_looks_like_slack_gets_a_webhook():
    assert isinstance(transport("https://hooks.slack.com.example.org/services/T/B/C"), Webhook)


def test_slack_gets_names_as_text(chat):
    transport(SLACK).send("msg_1", body(MARKUP))
    (post,) = chat.posts
    assert (chat.hosts, post.path) == (["hooks.slack.com"], "/services/T000/B000/s3cret")
    assert post.json["mrkdwn"] is False
    assert post.json["attachments"][0]["text"].splitlines() == [
        "Slow.",
        "Known cause: &lt;!channel&gt; @\u200bhere &lt;at&gt;Al&lt;/at&gt; [go](http://x) *b* A&amp;B",
        LINK,
    ]
    assert not set("<>@*[") & set(post.json["attachments"][0]["title"])
    assert b"apprise" not in post.body.lower()


def test_a_slack_workflow_gets_no_mention_in_its_title(chat):
    transport("https://hooks.slack.com/triggers/T000/123/s3cret").send("msg_1", body(MARKUP))
    assert "<" not in chat.posts[0].json["text"]


@pytest.mark.parametrize("url", TEAMS)
def test_teams_gets_a_card_with_names_as_text_and_one_link(chat, url):
    from markdown import markdown

    chat.status = 202
    transport(url).send("msg_1", body(MARKUP))
    (post,) = chat.posts
    assert (chat.hosts, urlsplit(post.path).path) == ([urlsplit(url).hostname], urlsplit(url).path)
    card = post.json["attachments"][0]["content"]
    title, text = card["body"]
    assert text["wrap"]
    assert "entities" not in card["msteams"]
    shown = markdown(f"{title['text']}\n\n{text['text']}")
    assert (shown.count("<a "), shown.count("<em>")) == (1, 0)
    assert shown.endswith(f'<p><a href="{LINK}">Open alert 41</a></p>')


@pytest.mark.parametrize("url", [SLACK, TEAMS[0]])
def test_a_service_that_refuses_leaves_its_url_in_no_log(chat, url, caplog):
    caplog.set_level(logging.DEBUG)
    chat.status = 404
    assert str(failure(url)) == "The service answered 404."
    assert "s3cret" not in caplog.text


def test_email_logs_in_and_keeps_names_out_of_its_headers_and_html(monkeypatch):
    monkeypatch.setenv("MAIL_PASSWORD", "p@ss/word")
    name = "<b>台中</b> =?utf-8?q?x=0D=0ABcc:_y?="
    with smtp_receiver() as mailbox:
        url = (
            f"mailto://me:${{MAIL_PASSWORD}}@127.0.0.1:{mailbox.port}?from=a@example.org&to=desk@example.org"
        )
        transport(url).send("msg_1", body(name))
        transport(f"{url}&format=html").send("msg_2", body(name))
        mailbox.recipient_reply = b"550 No such user"
        assert str(failure(url)) == "The mail server answered 550."
    assert (
        f"AUTH PLAIN {base64.b64encode(bytes(1) + b'me' + bytes(1) + b'p@ss/word').decode()}"
        in mailbox.commands
    )
    plain, html = mailbox.messages
    assert plain["Subject"] == "Queue: <b>台中</b> = ?utf-8?q?x=0D=0ABcc:_y?="
    assert (plain["To"], plain["Bcc"], plain["X-Roadcast-Message-Id"]) == ("desk@example.org", None, "msg_1")
    assert plain.get_content_type() == "text/plain"
    assert plain.get_content().splitlines()[-3:] == [f"Known cause: {name}", "", LINK]
    assert "<b>" not in html.get_body("html").get_content()
