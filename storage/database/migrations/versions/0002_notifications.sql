-- The outbox: one row for each message to each destination. A cycle adds rows, and a sender delivers them.
-- Neither table holds a destination's URL or secret: `destination` is the NAME of [notify.NAME].
CREATE TABLE internal.notifications (
    notification_id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    message_id text NOT NULL UNIQUE,
    destination text NOT NULL,
    alert_id bigint NOT NULL,
    kind text NOT NULL CHECK (kind IN ('raised', 'worsened', 'cleared', 'joined')),
    extra_delay_min double precision NOT NULL,
    body text NOT NULL,
    queued_at timestamptz NOT NULL,
    due_at timestamptz NOT NULL,
    attempts integer NOT NULL DEFAULT 0,
    state text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'sent', 'abandoned'))
);
CREATE INDEX ON internal.notifications (destination, alert_id, notification_id);
CREATE INDEX ON internal.notifications (destination) WHERE state = 'pending';

-- The rate limit is a token bucket, kept as the time at which it is full again. `paused_until` and `gone` are
-- what the receiver asked for, and hold until its address, and so `address_digest`, changes.
CREATE TABLE internal.notification_destinations (
    destination text PRIMARY KEY,
    address_digest text NOT NULL,
    bucket_full_at timestamptz,
    paused_until timestamptz,
    gone boolean NOT NULL,
    delivered_at timestamptz,
    error text
);
