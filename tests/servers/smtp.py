"""A real SMTP server on loopback, for tests."""

import asyncio
import email
import email.policy
import threading

from aiosmtpd.smtp import SMTP, AuthResult


class SmtpServer:
    """`with SmtpServer() as server:` takes mail at `server.url` and keeps it in `server.messages`.

    Set `refuse` to a reply such as "451 Later" to refuse every mail, and to None to accept again.
    Past `most_recipients` in one mail it answers 552, as older servers do.
    `refuse_recipients` has such a reply for each address. `starttls` or `tls` is a server's SSLContext,
    `login` a (user, password) that is then required, and other options go to aiosmtpd.
    """

    def __init__(self, *, starttls=None, tls=None, login=None, port=0, **options):
        self.messages = []
        self.recipients = []
        self.refuse = None
        self.refuse_recipients = {}
        self.most_recipients = 1000
        self.greetings = []
        self.logins = 0
        self.sessions = []
        self.port = port
        self._tls, self._login = tls, login
        self._options = {"enable_SMTPUTF8": True, "tls_context": starttls, "require_starttls": bool(starttls)}
        self._options |= {"authenticator": self._authenticate, "auth_require_tls": bool(starttls)} | options

    @property
    def url(self):
        return f"{'smtps' if self._tls else 'smtp'}://127.0.0.1:{self.port}"

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        listening = self._loop.create_server(self._session, "127.0.0.1", self.port, ssl=self._tls)
        self._server = self._loop.run_until_complete(listening)
        self.port = self._server.sockets[0].getsockname()[1]
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._loop.call_soon_threadsafe(self._server.close)
        self.hang_up()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def hang_up(self):
        """Drop every open connection."""

        async def drop():
            for session in self.sessions:
                # Python 3.11.2 cannot abort a TLS connection that is already closing.
                if session.transport and not session.transport.is_closing():
                    session.transport.abort()
            if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(tasks, timeout=2)

        asyncio.run_coroutine_threadsafe(drop(), self._loop).result()

    def _session(self):
        self.sessions.append(SMTP(self, hostname="mail.test", loop=self._loop, **self._options))
        return self.sessions[-1]

    def _authenticate(self, server, session, envelope, mechanism, given):
        self.logins += 1
        return AuthResult(success=(given.login.decode(), given.password.decode()) == self._login, handled=False)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if self._login and not session.authenticated:
            return "530 5.7.0 Authentication required"
        if address in self.refuse_recipients:
            return self.refuse_recipients[address]
        if len(envelope.rcpt_tos) >= self.most_recipients:
            return "552 Too many recipients"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if self.refuse:
            return self.refuse
        self.greetings.append(session.host_name)
        self.recipients.append(envelope.rcpt_tos)
        self.messages.append(email.message_from_string(envelope.content.decode(), policy=email.policy.default))
        return "250 OK"
