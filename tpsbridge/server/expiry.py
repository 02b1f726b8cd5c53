"""Deleting old jobs and cases."""

import shutil
import time
from collections.abc import Collection

from tpsbridge.server.audit import Audit
from tpsbridge.server.store import UNFINISHED, Case, Job, Store


def expire(store: Store, audit: Audit, keep_s: float, in_use: Collection[str]) -> None:
    """A job counts from its end, and a case from its last job's start.

    `in_use` names the hosts and inboxes that a running DICOM node looks after.
    """
    before_ns = max(time.time_ns() - int(keep_s * 1e9), 0)
    with store.lock:
        store.sweep()
        for job in store.select(Job, f"NOT {UNFINISHED} AND ended_ns < ?", before_ns):
            if not (job.delivery == "PENDING" and job.host in in_use):
                store.delete(job)
                audit("server", "ExpireJob", job=job.id)
        where = f"used_ns < ? AND id NOT IN (SELECT case_id FROM jobs WHERE {UNFINISHED})"
        for case in store.select(Case, where, before_ns):
            store.delete(case)
            audit("server", "ExpireCase", case=case.id)
    for inbox in (store.root / "inbox").glob("[!.]*"):
        # A folder's own time counts only if it is empty, since a backup does not keep that.
        files = [path for path in inbox.rglob("*") if path.is_file()] or [inbox]
        if inbox.name not in in_use and all(one.stat().st_mtime_ns < before_ns for one in files):
            shutil.rmtree(inbox)
