//! Streams with an end of their own, since a connection through the API server cannot always be half closed.
//! Each frame has its length before it, and an empty one ends the stream.

use std::io::{self, BufWriter, Read, Write};

const FRAME_BYTES: usize = 256 << 10;

struct Writer<W>(W);

impl<W: Write> Write for Writer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let frame = bytes.get(..FRAME_BYTES).unwrap_or(bytes);
        if !frame.is_empty() {
            self.0.write_all(&u32::try_from(frame.len()).map_err(io::Error::other)?.to_be_bytes())?;
            self.0.write_all(frame)?;
        }
        Ok(frame.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// The stream gets its end whatever becomes of `fill`.
pub fn send<T>(to: &mut dyn Write, fill: impl FnOnce(&mut dyn Write) -> T) -> io::Result<T> {
    let mut frames = BufWriter::with_capacity(FRAME_BYTES, Writer(to));
    let filled = fill(&mut frames);
    let Writer(to) = frames.into_inner().map_err(io::IntoInnerError::into_error)?;
    to.write_all(&[0; 4])?;
    to.flush().map(|()| filled)
}

pub struct Reader<'a> {
    from: &'a mut dyn Read,
    left: u64,
    pub has_ended: bool,
}

impl<'a> Reader<'a> {
    pub fn new(from: &'a mut dyn Read) -> Self {
        Self { from, left: 0, has_ended: false }
    }

    pub fn drain(&mut self) -> io::Result<()> {
        io::copy(self, &mut io::sink()).map(drop)
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let broke_off = || io::Error::new(io::ErrorKind::ConnectionAborted, "the other end broke off");
        if self.left == 0 && !self.has_ended {
            let mut length = [0; 4];
            let read = self.from.read_exact(&mut length);
            read.map_err(|error| if error.kind() == io::ErrorKind::UnexpectedEof { broke_off() } else { error })?;
            self.left = u32::from_be_bytes(length).into();
            self.has_ended = self.left == 0;
        }
        if self.has_ended || into.is_empty() {
            return Ok(0);
        }
        let length = (&mut self.from).take(self.left).read(into)?;
        self.left -= length as u64;
        if length == 0 { Err(broke_off()) } else { Ok(length) }
    }
}
