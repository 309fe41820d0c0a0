//! The playlists, keys, initialisation maps and segments of an HLS stream (RFC 8216).

use m3u8_rs::{KeyMethod, MasterPlaylist, MediaPlaylist, Playlist, SessionDataField};

use super::{Links, Role};

pub(super) fn read(body: &[u8], links: &mut Links) {
    // Players allow a byte order mark, indented lines and a last line with no end.
    let text = encoding_rs::UTF_8.decode(body).0;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let text: String = lines.flat_map(|line| [line, "\n"]).collect();
    let Ok((rest, playlist)) = m3u8_rs::parse_playlist(text.as_bytes()) else {
        return links.leave_out("its segments, since it is not an HLS playlist");
    };
    match playlist {
        Playlist::MasterPlaylist(master) => read_master(&master, links),
        Playlist::MediaPlaylist(media) => read_media(&media, links),
    }
    if !rest.is_empty() {
        links.leave_out("what follows a line of the playlist that could not be read");
    }
}

/// Takes every rendition, since the player chooses among them as it plays.
fn read_master(master: &MasterPlaylist, links: &mut Links) {
    for key in &master.session_key {
        add_key(&key.0, links);
    }
    let data = master.session_data.iter().filter_map(|it| match &it.field {
        SessionDataField::Uri(uri) => Some(uri),
        SessionDataField::Value(_) => None,
    });
    let alternatives = master.alternatives.iter().filter_map(|it| it.uri.as_ref());
    let variants = master.variants.iter().map(|it| &it.uri);
    for uri in data.chain(alternatives).chain(variants) {
        links.add(uri, Role::Asset);
    }
}

fn read_media(media: &MediaPlaylist, links: &mut Links) {
    for segment in &media.segments {
        if let Some(key) = &segment.key {
            add_key(key, links);
        }
        for uri in segment.map.iter().map(|map| &map.uri).chain([&segment.uri]) {
            links.add(uri, Role::Asset);
        }
    }
    if !media.end_list {
        links.leave_out("its later segments, since the stream is live");
    }
}

fn add_key(key: &m3u8_rs::Key, links: &mut Links) {
    let uri = key.uri.as_deref().filter(|_| key.method != KeyMethod::None);
    match uri.map(|uri| (uri, links.resolve(uri))) {
        Some((_, Some(url))) => links.push(url, Role::Asset),
        Some((uri, None)) if !uri.starts_with("data:") => {
            links.leave_out("its key, which comes from a DRM licence server");
        }
        _ => {}
    }
}
