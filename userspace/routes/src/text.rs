//! Text files as editors save them.

/// Bytes that are not text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8")]
pub struct TextError {
    /// The line of the first bad character, from 1.
    pub line: usize,
}

/// A small file's text. It may be UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let after = |text: &str| TextError { line: 1 + text.matches('\n').count() };
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => {
            let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            return if text.len() == bytes.len() { Ok(tidy(text)) } else { Err(after(text)) };
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
        text.push(character.map_err(|_| after(&text))?);
    }
    if odd.is_empty() { Ok(tidy(&text)) } else { Err(after(&text)) }
}

fn tidy(text: &str) -> String {
    text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_are_removed() {
        assert_eq!(decode_text(b"\xEF\xBB\xBFa\r\nb").unwrap(), "a\nb");
        assert_eq!(decode_text(b"\xFF\xFEa\0\r\0\n\0b\0").unwrap(), "a\nb");
        assert_eq!(decode_text(b"\0a\0\n\0b").unwrap(), "a\nb");
        assert_eq!(decode_text(b"a\ncaf\xE9"), Err(TextError { line: 2 }));
    }
}
