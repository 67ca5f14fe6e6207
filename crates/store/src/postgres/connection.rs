//! One blocking connection, with a time limit on every wait, that pipelines its writes.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    error::Error as _,
    pin::pin,
    sync::Arc,
    time::Duration,
};

use foldhash::HashMap;
use futures_util::{FutureExt, TryStreamExt, future::BoxFuture};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, Statement, error::SqlState};

use super::{PostgresUrl, codec::Parameter};
use crate::{
    Error,
    database::{Row, Value, Visit},
};

/// For each host in the URL.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Bounds on the statements that are sent before their answers are read.
const MAX_UNANSWERED: usize = 256;
const MAX_UNANSWERED_BYTES: usize = 4 << 20;

type Answer<T> = Result<T, tokio_postgres::Error>;

/// Its methods must not be called from an async task. After any error it is closed, since
/// statements may be under way whose outcome nobody knows.
pub(crate) struct Connection {
    /// Runs only during a call, on the caller's thread. `None` once closed.
    runtime: RefCell<Option<Runtime>>,
    client: Arc<Client>,
    timeout: Duration,
    statements: RefCell<HashMap<&'static str, Statement>>,
    unanswered: RefCell<VecDeque<BoxFuture<'static, Answer<u64>>>>,
    unanswered_bytes: Cell<usize>,
}

impl Connection {
    pub fn open(url: &PostgresUrl, timeout: Duration) -> Result<Self, Error> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Unavailable(error.to_string()))?;
        let (config, tls) = url.settings()?;
        let hosts = u32::try_from(config.get_hosts().len()).unwrap_or(1);
        let limit =
            (*config.get_connect_timeout().unwrap_or(&CONNECT_TIMEOUT)).saturating_mul(hosts + 1);
        match wait(&runtime, limit, config.connect(tls)) {
            Ok((client, socket)) => {
                runtime.spawn(socket);
                Ok(Self {
                    runtime: Some(runtime).into(),
                    client: client.into(),
                    timeout,
                    statements: RefCell::default(),
                    unanswered: RefCell::default(),
                    unanswered_bytes: Cell::default(),
                })
            }
            Err(error) => {
                // A name lookup may still hang there.
                runtime.shutdown_background();
                Err(match error {
                    Error::Database(cause) => Error::Unavailable(cause),
                    other => other,
                })
            }
        }
    }

    /// Also notices a server that has hung up since the last call.
    pub fn is_open(&self) -> bool {
        let look = tokio::task::yield_now().then(|()| tokio::task::yield_now()).map(Ok);
        self.wait(look).is_ok() && !self.client.is_closed()
    }

    /// Runs statements that have no parameters, once all before them have succeeded.
    pub fn script(&self, sql: &str) -> Result<(), Error> {
        self.settle()?;
        self.wait(self.client.batch_execute(sql))
    }

    /// Like [`Self::script`], but returns false if `lock_timeout` ran out.
    pub fn script_unless_locked(&self, sql: &str) -> Result<bool, Error> {
        self.settle()?;
        self.wait(self.client.batch_execute(sql).map(|answer| match answer {
            Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Ok(false),
            answer => answer.map(|()| true),
        }))
    }

    /// Queues a statement, whose failure fails a later call.
    pub fn send(&self, sql: &'static str, values: &[Value<'_>]) -> Result<(), Error> {
        let (statement, client) = (self.prepare(sql)?, self.client.clone());
        let parameters: Vec<_> = values.iter().map(|it| Parameter::of(it).into_owned()).collect();
        self.unanswered_bytes
            .update(|sum| sum + parameters.iter().map(Parameter::len).sum::<usize>());
        let mut answer = async move { client.execute_raw(&statement, parameters).await }.boxed();
        // The first poll queues the request, so statements run in the order of these calls.
        if let Some(early) = answer.as_mut().now_or_never() {
            answer = std::future::ready(early).boxed();
        }
        self.unanswered.borrow_mut().push_back(answer);
        let is_full = self.unanswered.borrow().len() >= MAX_UNANSWERED
            || self.unanswered_bytes.get() >= MAX_UNANSWERED_BYTES;
        if is_full { self.settle() } else { Ok(()) }
    }

    pub fn each(
        &self,
        sql: &'static str,
        values: &[Value<'_>],
        visit: Visit<'_>,
    ) -> Result<(), Error> {
        let statement = self.prepare(sql)?;
        let query = self.client.query_raw(&statement, values.iter().map(Parameter::of));
        // Together, so that the query shares a round trip with what is queued before it.
        let ((), rows) = self.wait(futures_util::future::try_join(self.answers(), query))?;
        let mut rows = pin!(rows);
        loop {
            let row = match rows.try_next().now_or_never() {
                Some(Ok(row)) => row,
                Some(failure) => self.wait(std::future::ready(failure))?,
                None => self.wait(rows.try_next())?,
            };
            let Some(row) = row else { return Ok(()) };
            let columns: Answer<Vec<_>> = (0..row.len()).map(|at| row.try_get(at)).collect();
            let is_wanted = columns.map_err(Error::from).and_then(|columns| visit(Row(&columns)));
            if !matches!(is_wanted, Ok(true)) {
                // The server would go on sending rows that nobody wants.
                self.close();
                return is_wanted.map(drop);
            }
        }
    }

    fn prepare(&self, sql: &'static str) -> Result<Statement, Error> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        self.settle()?;
        let statement = self.wait(self.client.prepare(&respell(sql)))?;
        self.statements.borrow_mut().insert(sql, statement.clone());
        Ok(statement)
    }

    fn settle(&self) -> Result<(), Error> {
        if self.unanswered.borrow().is_empty() { Ok(()) } else { self.wait(self.answers()) }
    }

    async fn answers(&self) -> Answer<()> {
        self.unanswered_bytes.set(0);
        for answer in self.unanswered.take() {
            answer.await?;
        }
        Ok(())
    }

    fn wait<T>(&self, work: impl Future<Output = Answer<T>>) -> Result<T, Error> {
        let result = match &*self.runtime.borrow() {
            Some(runtime) => wait(runtime, self.timeout, work),
            None => Err(Error::Unavailable("the connection is closed".into())),
        };
        result.inspect_err(|_| self.close())
    }

    /// The server then undoes the open transaction, and frees its locks.
    fn close(&self) {
        // Unlike a plain drop, this is allowed in an async task.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

fn wait<T>(
    runtime: &Runtime,
    limit: Duration,
    work: impl Future<Output = Answer<T>>,
) -> Result<T, Error> {
    let answer = runtime.block_on(async { tokio::time::timeout(limit, work).await });
    Ok(answer.map_err(|_| Error::Unavailable(format!("no answer in {limit:?}")))??)
}

/// From SQLite's spelling of a statement to PostgreSQL's.
fn respell(sql: &str) -> String {
    let mut parts = sql.split("INDEXED BY ");
    let start = parts.next();
    let without_hints = parts.map(|part| part.trim_start_matches(|c: char| !c.is_whitespace()));
    let sql: String = start.into_iter().chain(without_hints).collect();
    sql.replace('?', "$").replace("instr(", "strpos(")
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        // Only the message, since the detail can quote a row.
        let Some(refusal) = error.as_db_error() else {
            let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
            return Self::Unavailable(format!("{error}{cause}"));
        };
        let (code, message) = (refusal.code(), refusal.message().to_owned());
        // These classes are: connection, insufficient resources, and operator intervention.
        let is_passing = ["08", "53", "57"].iter().any(|class| code.code().starts_with(class));
        match *code {
            SqlState::DISK_FULL => Self::DiskFull,
            SqlState::LOCK_NOT_AVAILABLE | SqlState::READ_ONLY_SQL_TRANSACTION => {
                Self::Unavailable(message)
            }
            _ if is_passing => Self::Unavailable(message),
            _ => Self::Database(message),
        }
    }
}
