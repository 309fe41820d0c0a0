//! The server alone, against h2's client, on a clock that only waiting moves.

use bytes::Bytes;
use h2::client::SendRequest;
use http_body_util::BodyExt;
use tokio::time::sleep;

use super::*;
use crate::message::Body;
use crate::proxy::problem::Problem;
use crate::proxy::upload;

const TIMEOUT: Duration = Duration::from_secs(60);
const LENGTH: usize = 300 << 10;

/// A client of a server that answers a GET with [`LENGTH`] bytes, reads the upload of a PUT,
/// never reads that of a POST, and refuses that of a PATCH.
async fn client(connection_window: u32) -> SendRequest<Bytes> {
    let (near, far) = tokio::io::duplex(4096);
    let answer = |request: Request<Incoming>| async move {
        match request.method().as_str() {
            "POST" => std::future::pending().await,
            "PATCH" => {
                let (head, body) = request.into_parts();
                drop(upload::onward(&head, body).await);
                return Reply::from(Problem::not_cached());
            }
            _ => drop(request.into_body().collect().await),
        }
        let mut reply = Reply::from(Problem::not_cached());
        reply.body = Body::whole(vec![0; LENGTH]);
        reply
    };
    tokio::spawn(serve(far, Arc::default(), TIMEOUT, answer));
    let mut builder = h2::client::Builder::new();
    builder.initial_connection_window_size(connection_window);
    let (sender, connection) = builder.handshake(near).await.unwrap();
    tokio::spawn(connection);
    sender
}

/// Reads a response, pausing after each frame. Returns its length, or how it failed.
fn download(
    client: &mut SendRequest<Bytes>,
    pause: Duration,
) -> tokio::task::JoinHandle<Result<usize, h2::Error>> {
    let request = Request::get("https://a/").body(()).unwrap();
    let (response, _) = client.send_request(request, true).unwrap();
    tokio::spawn(async move {
        let (mut body, mut length) = (response.await?.into_body(), 0);
        while let Some(data) = body.data().await.transpose()? {
            length += data.len();
            sleep(pause).await;
            body.flow_control().release_capacity(data.len())?;
        }
        Ok(length)
    })
}

#[tokio::test(start_paused = true)]
async fn a_paused_stream_is_reset_even_while_another_moves() {
    let mut client = client(1 << 20).await;
    let paused = download(&mut client, TIMEOUT * 3 / 2);
    let moving = download(&mut client, TIMEOUT / 10);
    let error = paused.await.unwrap().unwrap_err();
    assert_eq!(error.reason(), Some(h2::Reason::CANCEL));
    assert_eq!(moving.await.unwrap().unwrap(), LENGTH);
}

#[tokio::test(start_paused = true)]
async fn streams_that_wait_their_turn_on_a_slow_connection_are_not_stalled() {
    let mut client = client(65_535).await;
    let all: Vec<_> = (0..30)
        .map(|_| download(&mut client, TIMEOUT / 10))
        .collect();
    for stream in all {
        assert_eq!(stream.await.unwrap().unwrap(), LENGTH);
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_its_backend_does_not_read_blocks_no_other() {
    let mut client = client(1 << 20).await;
    let mut upload = |method| {
        let request = Request::builder().method(method).uri("https://a/");
        let (response, mut body) = client
            .send_request(request.body(()).unwrap(), false)
            .unwrap();
        body.send_data(vec![0; 5 << 20].into(), true).unwrap();
        response
    };
    let _unread = upload("POST");
    sleep(TIMEOUT).await;
    let answered = tokio::time::timeout(TIMEOUT, upload("PUT")).await;
    assert!(answered.unwrap().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_refused_upload_is_reset_only_a_while_after_its_answer() {
    let request = Request::patch("https://a/").body(()).unwrap();
    let (response, mut upload) = client(1 << 20).await.send_request(request, false).unwrap();
    assert_eq!(response.await.unwrap().status(), 504);
    let answered = tokio::time::Instant::now();
    let reason = poll_fn(|cx| upload.poll_reset(cx)).await.unwrap();
    assert_eq!(
        (reason, answered.elapsed().as_secs()),
        (h2::Reason::NO_ERROR, 1)
    );
}
