-- A `working` row marks a date that is worked. A row that the user has `given` overrides the country's.
ALTER TABLE internal.holidays ADD working boolean NOT NULL DEFAULT false;

-- The weekdays that are off from each date on, with Monday as 0. Before the first row they are Saturday and Sunday,
-- as format 1 assumed. `init` then stores the country's calendar, and corrects the dates whose type that changes.
CREATE TABLE internal.weekends (first_date date PRIMARY KEY, weekdays smallint[] NOT NULL);

CREATE OR REPLACE VIEW holidays AS
SELECT date, name
FROM (SELECT DISTINCT ON (date) date, name, working FROM internal.holidays ORDER BY date, given DESC) in_force
WHERE NOT working;

COMMENT ON VIEW holidays IS
    'The country''s public holidays and those that were loaded, except dates that are marked as working days.';
COMMENT ON COLUMN date_list.day_type IS
    'mon_thu (a working day), friday (the last before a weekend), saturday (a weekend''s first day), sunday (its last or only day) or holiday.';
