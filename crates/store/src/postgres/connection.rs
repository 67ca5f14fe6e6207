//! One blocking connection, with a time limit on every wait, that pipelines its writes.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    error::Error as _,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures_util::{FutureExt, TryStreamExt, future::BoxFuture};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, RowStream, Statement, error::SqlState, types::Type};

use super::{
    PostgresUrl,
    codec::Parameter,
    connect::{Session, Target, share_sessions},
};
use crate::{
    Error,
    database::{Row, Value, Visit},
};

/// A connection to a server that was only second best is given up this soon, to look again.
const FALLBACK_LIFETIME: Duration = Duration::from_secs(5);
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
    url: PostgresUrl,
    /// Its place among the URL's hosts.
    host: usize,
    expires: Option<Instant>,
    shares_session: bool,
    statements: RefCell<HashMap<&'static str, Prepared>>,
    unanswered: RefCell<VecDeque<BoxFuture<'static, Answer<()>>>>,
    unanswered_bytes: Cell<usize>,
}

#[derive(Clone)]
enum Prepared {
    /// The server's session has it.
    Named(Statement),
    /// Its text and its parameters' types are sent each time, since the session is not ours to keep.
    Unnamed(Arc<(String, Vec<Type>)>),
}

impl Prepared {
    async fn query(&self, client: &Client, parameters: Vec<Parameter<'_>>) -> Answer<RowStream> {
        match self {
            Self::Named(statement) => client.query_raw(statement, parameters).await,
            Self::Unnamed(unnamed) => {
                let (sql, types) = &**unnamed;
                let typed: Vec<_> = parameters.into_iter().zip(types.iter().cloned()).collect();
                client.query_typed_raw(sql, typed).await
            }
        }
    }

    async fn execute(self, client: Arc<Client>, parameters: Vec<Parameter<'static>>) -> Answer<()> {
        let mut rows = pin!(self.query(&client, parameters).await?);
        while rows.try_next().await?.is_some() {}
        Ok(())
    }
}

impl Connection {
    /// To the kind of server that the URL's `target_session_attrs` names.
    pub fn open(url: &PostgresUrl, timeout: Duration) -> Result<Self, Error> {
        Self::open_to(url, url.0.target, timeout)
    }

    /// To the primary. Finds out whether there is a pooler in between.
    pub fn open_for_store(url: &PostgresUrl, timeout: Duration) -> Result<Self, Error> {
        let mut connection = Self::open_to(url, Target::Store, timeout)?;
        let known = &url.0.hosts[connection.host].shares_sessions;
        if known.get().is_none() {
            let second = connection.block_on(url.0.connect(Target::Store))??;
            _ = known.set(connection.wait(share_sessions(&connection.client, &second.client))?);
        }
        connection.shares_session = known.get() == Some(&true);
        Ok(connection)
    }

    fn open_to(url: &PostgresUrl, target: Target, timeout: Duration) -> Result<Self, Error> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Unavailable(error.to_string()))?;
        let Session { client, host, is_fallback } = match runtime.block_on(url.0.connect(target)) {
            Ok(session) => session,
            Err(error) => {
                // A name lookup may still hang there.
                runtime.shutdown_background();
                return Err(error);
            }
        };
        Ok(Self {
            runtime: Some(runtime).into(),
            client: client.into(),
            timeout,
            url: url.clone(),
            host,
            expires: is_fallback.then(|| Instant::now() + FALLBACK_LIFETIME),
            shares_session: false,
            statements: RefCell::default(),
            unanswered: RefCell::default(),
            unanswered_bytes: Cell::default(),
        })
    }

    /// Whether a pooler may give each transaction another session. Nothing may then be left in
    /// one, and each statement with parameters must be inside a transaction.
    pub fn shares_session(&self) -> bool {
        self.shares_session
    }

    /// False if the server has hung up since the last call, or another may have taken its place.
    pub fn is_usable(&self) -> bool {
        let is_replaced = self.url.0.current_host.load(Relaxed) != self.host;
        if is_replaced || self.expires.is_some_and(|time| time < Instant::now()) {
            return false;
        }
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
        let statement = self.prepare(sql)?;
        let parameters: Vec<_> = values.iter().map(|it| Parameter::of(it).into_owned()).collect();
        self.unanswered_bytes
            .update(|sum| sum + parameters.iter().map(Parameter::len).sum::<usize>());
        let mut answer = statement.execute(self.client.clone(), parameters).boxed();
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
        let query = statement.query(&self.client, values.iter().map(Parameter::of).collect());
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

    fn prepare(&self, sql: &'static str) -> Result<Prepared, Error> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        self.settle()?;
        let text = respell(sql);
        let named = self.wait(self.client.prepare(&text))?;
        let statement = if self.shares_session {
            // Dropping the named one closes it, before the transaction ends.
            Prepared::Unnamed((text, named.params().to_vec()).into())
        } else {
            Prepared::Named(named)
        };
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
        let limit = self.timeout;
        let result = match self.block_on(async { tokio::time::timeout(limit, work).await })? {
            Ok(answer) => answer.map_err(Error::from),
            Err(_) => Err(Error::Unavailable(format!("no answer in {limit:?}"))),
        };
        result.inspect_err(|_| self.close())
    }

    fn block_on<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        match &*self.runtime.borrow() {
            Some(runtime) => Ok(runtime.block_on(work)),
            None => Err(Error::Unavailable("the connection is closed".into())),
        }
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

/// From SQLite's spelling of a statement to PostgreSQL's.
fn respell(sql: &str) -> String {
    let mut parts = sql.split("INDEXED BY ");
    let start = parts.next();
    let without_hints = parts.map(|part| part.trim_start_matches(|c: char| !c.is_whitespace()));
    let sql: String = start.into_iter().chain(without_hints).collect();
    sql.replace('?', "$").replace("instr(", "strpos(")
}

/// Of the server's error, only the message, since the detail can quote a row.
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let message = describe(&error);
        let Some(code) = error.code() else { return Self::Unavailable(message) };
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
