//! The control socket. `docs/limits.md` states its limits.

use super::{
    protocol::{Request, Response, Status},
    trace::Tracer,
};
use crate::{daemon::direction::Remote, error::Usage, kernel::Hook, tuning::Tuning, units::Seconds};
use anyhow::{Context, Result};
use serde::Serialize;
use std::{fs, os::unix::fs::PermissionsExt, path::Path, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::{Semaphore, mpsc, oneshot, watch},
    time::{sleep, timeout},
};

const MAX_CLIENTS: usize = 256;
const MAX_REQUEST_BYTES: u64 = 8192;
const REQUEST_PATIENCE: Duration = Duration::from_secs(1);

pub fn listen(stem: &Path) -> Result<UnixListener> {
    let path = stem.with_extension("sock");
    let listener =
        UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?;
    // The directory keeps others out already, so the moment before this is no gap.
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// Accepts for ever, with at most `limit` conversations at a time. Further clients wait in the backlog.
pub async fn accept_bounded<S, F: Future<Output: Send> + Send + 'static>(
    limit: usize,
    accept: impl AsyncFn() -> std::io::Result<S>,
    converse: impl Fn(S) -> F,
) {
    let seats = Arc::new(Semaphore::new(limit));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        match accept().await {
            Ok(stream) => {
                let conversation = converse(stream);
                tokio::spawn(async move {
                    conversation.await;
                    drop(seat);
                });
            }
            // Out of descriptors, most likely; spinning would not bring any back.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

/// What concerns more than one control loop, and so goes to the line.
pub enum Order {
    Switch { hook: Hook, change: Box<Tuning>, is_for_line: bool, reply: oneshot::Sender<Result<Status>> },
    Detach(Hook),
}

/// What the socket of one direction offers.
#[derive(Clone)]
pub struct Services {
    pub hook: Hook,
    pub remote: Remote,
    pub tracer: Tracer,
    pub orders: mpsc::UnboundedSender<Order>,
    /// Closes when the direction has ended.
    pub life: watch::Receiver<()>,
}

pub async fn serve(listener: UnixListener, services: Services) {
    let accept = async move || listener.accept().await;
    accept_bounded(MAX_CLIENTS, accept, move |(stream, _)| converse(stream, services.clone())).await;
}

async fn converse(mut stream: UnixStream, services: Services) -> Result<()> {
    let Services { hook, remote, tracer, orders, mut life } = services;
    let mut line: Vec<u8> = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    timeout(REQUEST_PATIENCE, reader.read_until(b'\n', &mut line)).await??;
    let status = |status: Status| Response::Status(Box::new(status));
    let switch = async |change: Tuning, is_for_line: bool| {
        let (reply, answer) = oneshot::channel();
        let _ = orders.send(Order::Switch { hook, change: Box::new(change), is_for_line, reply });
        answer.await.context("the daemon is exiting")?.map(status)
    };
    let answer = match serde_json::from_slice(&line) {
        Ok(Request::Status) => remote.status().await.map(status),
        Ok(Request::Flows) => remote.usage().await.map(Response::Flows),
        Ok(Request::History(span)) => remote.history(Seconds(span)).await.map(Response::History),
        Ok(Request::Switch(change)) => switch(change, false).await,
        Ok(Request::SwitchLine(change)) => switch(change, true).await,
        Ok(Request::Trace(verdicts)) => match tracer.listen(verdicts, Some(remote)) {
            Ok(mut events) => {
                send(&mut stream, &Response::Accepted).await?;
                loop {
                    tokio::select! {
                        event = events.next() => send(&mut stream, &event?).await?,
                        // On a quiet link no write would ever tell us that the reader has gone.
                        _ = stream.read_u8() => return Ok(()),
                        _ = life.changed() => return Ok(()),
                    }
                }
            }
            Err(error) => Err(error),
        },
        Ok(Request::Detach) => {
            let _ = send(&mut stream, &Response::Accepted).await;
            let _ = orders.send(Order::Detach(hook));
            let _ = life.changed().await;
            return Ok(());
        }
        Err(error) => Err(error).context("the request is malformed, or too long"),
    };
    let response = answer.unwrap_or_else(|error| Response::Refused {
        message: format!("{error:#}"),
        is_usage: error.is::<Usage>(),
    });
    timeout(REQUEST_PATIENCE, send(&mut stream, &response)).await?
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> Result<()> {
    Ok(stream.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await?)
}
