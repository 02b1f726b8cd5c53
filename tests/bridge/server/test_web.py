import base64
import http.client
import io
import json
import ssl
import zipfile
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.bridge.report.browser import needs_browser, watched_page
from tests.servers import certify, server_process, until
from tests.support import KEYS, UNPURSUED
from tpsbridge import Client, InputError, Protocol
from tpsbridge.server.access import Access
from tpsbridge.server.main import Settings, serving

TOKENS = {"north": "n" * 32, "south": "s" * 32, "boss": "b" * 32}
LABEL = "<img src=x onerror=alert(1)> & {{ 7 * 7 }} Müller"


def get(url, token=None, tls=None, **headers):
    parts = urlsplit(url)
    kind, keys = http.client.HTTPConnection, {}
    if tls:
        kind, keys = http.client.HTTPSConnection, {"context": tls}
    connection = kind(parts.netloc, timeout=20, **keys)
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    try:
        connection.request("GET", url.partition(parts.netloc)[2], headers=headers)
        answer = connection.getresponse()
        return SimpleNamespace(status=answer.status, data=answer.read(), headers=answer.headers)
    finally:
        connection.close()


@pytest.fixture(scope="module")
def site(tmp_path_factory, phantom):
    """North has a job that missed a goal, one that failed, one that runs and one that waits."""
    tokens = tmp_path_factory.mktemp("web") / "tokens.yaml"
    tokens.write_text(json.dumps({"clients": TOKENS}))
    options = "--tokens", tokens, "--admin", "boss", "--http", "127.0.0.1:0"
    with server_process(*options) as (process, at), Client(at, token=TOKENS["north"]) as north:
        url, case_id = process.stdout.readline().split()[-1], north.upload(phantom)
        slow = KEYS | {"method": {"name": "full-itp", "spots": 200, "sweeps": 100_000}}
        jobs = [
            north.submit(case_id, Protocol(**keys), label=LABEL)
            for keys in (
                UNPURSUED | {"goals": ["Target D95% >= 19 Gy", "Target Dmean <= 1 Gy"]},
                UNPURSUED | {"goals": ["<b>Liver</b> Dmax <= 1 Gy"]},
                slow,
                slow,
            )
        ]
        until(lambda: north.job(jobs[2].id).stage == "Annealing")
        yield SimpleNamespace(url=url, jobs=jobs, result=north.download(jobs[0].id))


def test_only_its_owner_and_an_administrator_get_anything_of_a_job(site):
    job_id = site.jobs[0].id
    paths = ["", *(f"jobs/{job_id}/{n}" for n in ("", "result.zip", *site.result.files))]
    wrong = {"Authorization": "Basic " + base64.b64encode(b"north:wrong").decode()}
    for path in paths:
        url = site.url + path
        strangers = [
            get(url),
            get(url, "x" * 32),
            get(url, **wrong),
            get(url, Authorization="Basic é"),
        ]
        assert {one.status for one in strangers} == {401}
        other, unknown = (get(one, TOKENS["south"]) for one in (url, url.replace(job_id, "0" * 32)))
        assert other.status == unknown.status == (404 if path else 200)
        assert other.data.replace(job_id.encode(), b"0" * 32) == unknown.data
        assert not [one for one in (*strangers, other) if b"ller" in one.data or b"Gy" in one.data]
        assert {get(url, TOKENS[name]).status for name in ("north", "boss")} == {200}
    assert job_id.encode() not in get(site.url, TOKENS["south"]).data
    assert job_id.encode() in get(site.url, TOKENS["boss"]).data


def test_downloads_are_the_result_and_nothing_beside_it(site):
    url, token = f"{site.url}jobs/{site.jobs[0].id}/", TOKENS["north"]
    with zipfile.ZipFile(io.BytesIO(get(url + "result.zip", token).data)) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == site.result.files
    answer = get(url + "RD.dcm", token)
    assert (answer.data, answer.headers["Cache-Control"]) == (
        site.result.files["RD.dcm"],
        "no-store",
    )
    assert {get(url + one, token).status for one in ("../request.pb", "..%2Frequest.pb")} == {404}
    assert get(f"{site.url}jobs/{site.jobs[2].id}/result.zip", token).status == 409
    assert get(f"{site.url}?before={'9' * 19}", token).status == 200


def test_health_is_open_and_metrics_count_jobs(site):
    assert (get(site.url + "healthz").status, get(site.url + "metrics").status) == (200, 401)
    text = get(site.url + "metrics", TOKENS["south"]).data.decode()
    found = {
        (one.name, one.labels.get("state")): one.value
        for family in text_string_to_metric_families(text)
        for one in family.samples
    }
    states = "queued", "running", "succeeded", "failed", "cancelled"
    assert [found["tpsbridge_jobs", state] for state in states] == [1, 1, 1, 1, 0]
    assert found["tpsbridge_job_seconds_count", None] == 2
    assert "north" not in text


@needs_browser
def test_a_browser_goes_from_the_list_to_goals_errors_and_the_report(site):
    login = {"username": "anyone", "password": TOKENS["north"]}
    with watched_page(site.url, http_credentials=login) as page:
        page.goto(site.url)
        waiting, running, failed, done = page.locator("#jobs tr:has(td)").all_inner_texts()
        assert all(LABEL in row for row in (waiting, running, failed, done))
        assert "place 1" in waiting
        assert "Annealing" in running
        assert 'There is no ROI "<b>Liver</b>"' in failed
        assert "goals FAILED" in done
        assert page.locator("img, b").count() == 0
        page.locator("#jobs tr").last.get_by_text(LABEL).click()
        assert page.locator("#goals td:last-child").all_inner_texts() == ["met", "FAILED"]
        with page.expect_download() as download:
            page.get_by_text("RP.dcm", exact=True).click()
        assert download.value.path().read_bytes() == site.result.files["RP.dcm"]
        page.get_by_text("Open the report").click()
        page.wait_for_selector(".planes canvas")


def test_with_no_logins_it_answers_only_to_a_loopback_name():
    urls = []
    with serving("127.0.0.1:0", Settings(http="127.0.0.1:0"), on_page=urls.append):
        assert get(urls[0]).status == get(urls[0], Host="localhost").status == 200
        assert get(urls[0], Host="planner.invalid:80").status == 403
    with (
        pytest.raises(InputError, match="accept that with --insecure"),
        serving("127.0.0.1:0", Settings(http="0.0.0.0:0")),
    ):
        pass


def test_a_certificate_is_a_login_and_a_failed_handshake_is_logged(tmp_path, caplog):
    authority, urls = certify(tmp_path, "ca"), []
    for name in ("server", "north"):
        certify(tmp_path, name, authority)
    access = Access(tmp_path / "server.pem", tmp_path / "server.key", tmp_path / "ca.pem")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.load_verify_locations(tmp_path / "ca.pem")
    with serving("127.0.0.1:0", Settings(None, access, http="127.0.0.1:0"), on_page=urls.append):
        with pytest.raises(OSError, match=r"."):
            get(urls[0], tls=tls)
        tls.load_cert_chain(tmp_path / "north.pem", tmp_path / "north.key")
        assert b"You are client:north." in get(urls[0], tls=tls).data
    assert "A TLS handshake failed on the page" in caplog.text
